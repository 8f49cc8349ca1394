package daemon

import (
	"context"
	"errors"
	"io"
	"net"
	"net/http"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/hmeter/hmeter/internal/engine/proxy"
	"github.com/hmeter/hmeter/internal/engine/rejection"
	"github.com/hmeter/hmeter/internal/money"
	"github.com/hmeter/hmeter/internal/usage/mask"
	"github.com/hmeter/hmeter/internal/usage/meter"
	"github.com/hmeter/hmeter/internal/usage/provider"
	"github.com/hmeter/hmeter/internal/wire"
	"github.com/hmeter/hmeter/store"
	"github.com/hmeter/hmeter/tlsmitm"
	"github.com/hmeter/hmeter/tlsmitm/trust"
)

// A gate is the terminating proxy on one flow, in place of the relay: for a
// caller under a blocking budget, or one that is answered from recordings.
type gate struct {
	d          *daemon
	f          *flow
	protocol   string
	challenged func()

	mu     sync.Mutex      // guards the rest, and the flow's own fields once the proxy runs
	spare  *tlsmitm.Stream // a connection to the server that has not been used
	opened []*upstream

	socket atomic.Pointer[meter.Payer] // not nil once the flow has become a WebSocket
}

// gated reports whether hmeter may have to answer a caller's requests itself.
func (d *daemon) gated(c *caller) bool { return d.replayOf(c) != nil || d.limited(c) }

// offline reports whether no provider may be dialled for a caller.
func (d *daemon) offline(c *caller) bool {
	r := d.replayOf(c)
	return r != nil && !r.forward
}

// carry serves a flow's plaintext until it ends. server is nil if it was not dialled.
func (d *daemon) carry(f *flow, client, server *tlsmitm.Stream, challenged func()) {
	if !f.gated {
		d.relay(f, client, server, challenged)
		return
	}
	f.answered = true
	g := &gate{d: d, f: f, protocol: client.Protocol(), challenged: challenged, spare: server}
	p := proxy.New(proxy.Options{HTTP2: g.protocol == "h2", Dial: g.dial, Answer: g.answer})
	f.closeWhen(client, p.Idle)
	stale := time.AfterFunc(spareLife, g.dropSpare)
	defer stale.Stop()
	p.Serve(client)
	f.close(func(c *net.TCPConn) { c.Close() }) // which also ends a dial
	g.mu.Lock()
	defer g.mu.Unlock()
	for _, u := range g.opened {
		u.Close()
	}
}

// spareLife is far shorter than any server waits for a first request. Nothing
// reads the spare, so its closing would go unnoticed.
const spareLife = 2 * time.Second

func (g *gate) dropSpare() {
	g.mu.Lock()
	defer g.mu.Unlock()
	if g.spare != nil {
		g.spare.Close()
		g.spare = nil
	}
}

func (g *gate) dial(context.Context) (net.Conn, error) {
	g.mu.Lock()
	defer g.mu.Unlock()
	server := g.spare
	g.spare = nil
	if server == nil && g.f.hello.Name != "" {
		var err error
		if server, err = g.d.connect(g.f); err != nil {
			return nil, err
		}
	} else if server == nil {
		conn := g.d.dial(g.f)
		if conn == nil {
			return nil, errUnreachable
		}
		server = tlsmitm.Plain(conn, nil)
	}
	if server.Protocol() != g.protocol {
		return nil, errors.Join(errors.New("the server has changed its protocol"), server.Close())
	}
	u := &upstream{Conn: server, gate: g}
	u.feed = g.d.newFeed(source{host: g.f.host, port: g.f.Dst.Port(), via: store.ViaTLS, who: g.f.who, challenged: g.challenged})
	g.opened = append(slices.DeleteFunc(g.opened, func(u *upstream) bool { return u.feed.closed() }), u)
	return u, nil
}

// answer returns true if the request is not to be forwarded.
func (g *gate) answer(w http.ResponseWriter, r *http.Request) bool {
	g.f.touch()
	req := &wire.Request{Method: r.Method, Target: r.RequestURI, WebSocket: strings.EqualFold(r.Header.Get("Upgrade"), "websocket")}
	for name, values := range r.Header {
		req.Header = append(req.Header, wire.Field{Name: strings.ToLower(name), Value: values[0]})
	}
	route, payer := provider.EndpointOf(g.f.host, r.URL.EscapedPath(), req), meter.PayerOf(g.f.host, req)
	if replay := g.d.replayOf(g.f.who); replay != nil && replay.answer(g, w, r, route, req.WebSocket) {
		return true
	}
	paid := route.StartsPaidWork(r.Method, r.URL.EscapedPath())
	if paid {
		if why := g.d.bars(g.d.overLimit(g.f.who), payer); why != "" {
			g.refuse(w, r, route, "budget_exceeded", why)
			return true
		}
	}
	if g.socket.Store(nil); paid && req.WebSocket {
		g.socket.Store(&payer)
	}
	return false
}

func (g *gate) refuse(w http.ResponseWriter, r *http.Request, route provider.Endpoint, code, why string) {
	g.d.answered(g.f, r, store.Record{Status: proxy.RefusalStatus, Error: why})
	proxy.Refuse(w, r, route.ErrorShape(g.f.host), code, why)
}

// answered records a request that never reached a provider, and so cost nothing.
// r is nil for a connection that was turned away unread.
func (d *daemon) answered(f *flow, r *http.Request, record store.Record) {
	const longest = 512
	text := func(s string) string { s = mask.Text(s); return strings.ToValidUTF8(s[:min(len(s), longest)], "") }
	record.Time = time.Now().UTC().Truncate(time.Microsecond)
	record.ID, record.Host, record.Provider = store.NewID(record.Time), f.host, d.hosts.Lookup(f.host, f.Dst.Port())
	record.Usage, record.Cost, record.Billing, record.Via = store.None, new(money.USD), store.API, store.ViaTLS
	record.Origin = d.origin(f.who)()
	if r != nil {
		record.Method, record.Path, record.UserAgent = text(r.Method), text(r.URL.EscapedPath()), text(r.UserAgent())
	}
	d.emit(record)
}

// turnAway ends a connection that must not reach its provider, and that hmeter
// cannot answer on. It reports whether this is one.
func (d *daemon) turnAway(f *flow, o obstacle) bool {
	if !f.gated || o.reason == string(trust.Browser) {
		return false
	}
	why := d.overLimit(f.who).billed
	if rejection.BrowserHello(f.hello.Extensions()) { // behind a proxy
		why = ""
	}
	if r := d.replayOf(f.who); r != nil && !r.forward {
		why = r.unanswerable(o)
	}
	if why == "" {
		return false
	}
	d.answered(f, nil, store.Record{Error: why})
	const accessDenied = "\x15\x03\x03\x00\x02\x02\x31" // a fatal TLS alert
	f.answered = true
	_, _ = f.Write([]byte(accessDenied)) // the client may have left
	return true
}

// An upstream is the proxy's connection to the server. It is this side that is
// metered, so only what the provider saw can count.
type upstream struct {
	net.Conn
	gate    *gate
	feed    *feed
	allowed atomic.Int64 // the limits' version at which it was last under them
}

func (u *upstream) Read(p []byte) (int, error) {
	n, err := u.Conn.Read(p)
	u.gate.f.touch()
	u.feed.Data(false, p[:n])
	if errors.Is(err, io.EOF) {
		u.feed.End(false)
	}
	return n, err
}

// Write ends a WebSocket that is between turns and over its limit. The client
// then opens another, and that request gets the error.
func (u *upstream) Write(p []byte) (int, error) {
	if g, payer := u.gate, u.gate.socket.Load(); payer != nil && u.feed.betweenCalls() {
		if version := g.d.limits.version.Load(); u.allowed.Swap(version) != version && g.d.bars(g.d.overLimit(g.f.who), *payer) != "" {
			return 0, errors.Join(net.ErrClosed, u.Close())
		}
	}
	u.feed.Data(true, p)
	return u.Conn.Write(p)
}

func (u *upstream) Close() error {
	err := u.Conn.Close()
	u.feed.close(nil)
	return err
}
