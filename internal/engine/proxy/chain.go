package proxy

import (
	"context"
	"net/http"
	"slices"
	"strings"
	"sync/atomic"

	"github.com/hmeter/hmeter/internal/engine/caller"
	"github.com/hmeter/hmeter/internal/engine/gap"
	"github.com/hmeter/hmeter/internal/usage/meter"
	"github.com/hmeter/hmeter/internal/usage/provider"
	"github.com/hmeter/hmeter/internal/wire"
	"github.com/hmeter/hmeter/store"
)

// A Mode is how much of a connection hmeter takes over.
type Mode int

// The modes, from the least to the most.
const (
	Relay     Mode = iota // its bytes go on unchanged
	Intercept             // its requests go through the chain
	Offline               // the same, and no provider may be dialled
)

// An Interceptor answers or changes requests. The meter reads what leaves the last
// one, so only what the provider saw can count.
type Interceptor interface {
	// Mode is asked before the handshake. host is "" while the client is silent.
	Mode(c *caller.Caller, host string) Mode
	// Wrap returns the handler of a session's requests, which calls next to send one on.
	Wrap(s *Session, next http.Handler) http.Handler
	// Reject is asked in place of Wrap when the session cannot be terminated, for
	// that cause. It returns why it must not reach the provider, or "".
	Reject(s *Session, cause gap.Cause) string
}

// A Chain is interceptors in the order in which they see a request.
type Chain []Interceptor

// Mode returns the most that any interceptor needs.
func (chain Chain) Mode(c *caller.Caller, host string) (mode Mode) {
	for _, i := range chain {
		mode = max(mode, i.Mode(c, host))
	}
	return mode
}

// Wrap puts every interceptor before next.
func (chain Chain) Wrap(s *Session, next http.Handler) http.Handler {
	for _, i := range slices.Backward(chain) {
		next = i.Wrap(s, next)
	}
	return next
}

// Reject returns the first objection, or "".
func (chain Chain) Reject(s *Session, cause gap.Cause) string {
	for _, i := range chain {
		if why := i.Reject(s, cause); why != "" {
			return why
		}
	}
	return ""
}

// A Session is a client's connection, as interceptors see it.
type Session struct {
	Caller *caller.Caller
	Host   string
	// FromBrowser says that the hello is a browser's, which a proxy has forwarded.
	FromBrowser bool
	// CatchUp returns once the calls that have ended, on any connection, have their records.
	CatchUp func(context.Context)
	// Answered records a request that never reached the provider.
	Answered func(*http.Request, store.Record)

	turnGuard atomic.Pointer[func() bool]
}

// A Call is what the head of a request says.
type Call struct {
	Endpoint  provider.Endpoint
	Payer     meter.Payer
	WebSocket bool
}

// Call reads the head of one of the session's requests.
func (s *Session) Call(r *http.Request) Call {
	req := &wire.Request{Method: r.Method, Target: r.RequestURI, WebSocket: strings.EqualFold(r.Header.Get("Upgrade"), "websocket")}
	for name, values := range r.Header {
		req.Header = append(req.Header, wire.Field{Name: strings.ToLower(name), Value: values[0]})
	}
	return Call{provider.EndpointOf(s.Host, r.URL.EscapedPath(), req), meter.PayerOf(s.Host, req), req.WebSocket}
}

// Refuse answers a request with an error in its provider's shape, and records that.
func (s *Session) Refuse(w http.ResponseWriter, r *http.Request, call Call, code, why string) {
	s.Answered(r, store.Record{Status: refusalStatus, Error: why})
	refuse(w, r, call.Endpoint.ErrorShape(s.Host), code, why)
}

// GuardTurns has allow asked before each turn of the WebSocket that the session is
// about to become. If it says no, the socket is closed. With nil, all turns pass.
func (s *Session) GuardTurns(allow func() bool) { s.turnGuard.Store(&allow) }

// TurnGuard returns what GuardTurns was last given, or nil.
func (s *Session) TurnGuard() func() bool {
	if allow := s.turnGuard.Load(); allow != nil {
		return *allow
	}
	return nil
}
