// Package dashboard serves a web page of the spend to the user who runs it, on
// loopback. It only reads. Every sum is made here; the page formats and draws.
package dashboard

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"net"
	"net/http"
	"net/url"
	"strconv"
	"sync/atomic"
	"time"

	"github.com/hmeter/hmeter/internal/base/paths"
	"github.com/hmeter/hmeter/internal/sink/team"
	"github.com/hmeter/hmeter/store"
)

// Options say what to serve, and where.
type Options struct {
	Paths paths.Paths
	Team  *team.DB   // if set, it is read instead of this machine's records
	Port  int        // 0 for any free one
	Start url.Values // the filters that the page opens with
}

// A Server is a dashboard that holds its port.
type Server struct {
	opts     Options
	local    *store.Reader // nil for a team's database
	now      func() time.Time
	listener net.Listener

	users    []int // whose connections are answered
	token    string
	ticket   string // see [Server.Open]
	redeemed atomic.Bool
}

// Listen checks that the records can be read, and takes the port. The caller
// must go on to [Server.Serve].
func Listen(ctx context.Context, o Options) (*Server, error) {
	s := &Server{opts: o, now: time.Now, users: trustedUsers(), token: rand.Text(), ticket: rand.Text()}
	if o.Team == nil {
		s.local = store.NewReader(o.Paths.DB())
		if _, err := s.local.Info(ctx); err != nil {
			return nil, err
		}
	}
	var err error
	if s.listener, err = net.Listen("tcp4", "127.0.0.1:"+strconv.Itoa(o.Port)); err != nil {
		return nil, fmt.Errorf("%w; choose another --port, or leave it out for a free one", err)
	}
	return s, nil
}

func (s *Server) origin() string { return "http://" + s.listener.Addr().String() }

// URL returns the page's address with the token, which a browser keeps to
// itself because it is in the fragment.
func (s *Server) URL() string {
	u := url.URL{Path: "/", RawQuery: s.opts.Start.Encode(), Fragment: "token=" + s.token}
	return s.origin() + u.String()
}

// Serve answers requests until ctx ends, and gives up the port.
func (s *Server) Serve(ctx context.Context) error {
	server := &http.Server{
		Handler:           s.guard(s.routes()),
		BaseContext:       func(net.Listener) context.Context { return ctx },
		ConnContext:       withPeer,
		ReadHeaderTimeout: 10 * time.Second,
		IdleTimeout:       time.Minute,
		MaxHeaderBytes:    64 << 10,
	}
	defer context.AfterFunc(ctx, func() { server.Close() })()
	if err := server.Serve(s.listener); !errors.Is(err, http.ErrServerClosed) {
		return err
	}
	return nil
}
