package dashboard

import (
	"context"
	"crypto/subtle"
	"net"
	"net/http"
	"net/url"
	"os"
	"slices"
	"strconv"
	"strings"
	"sync"

	"github.com/hmeter/hmeter/attribution"
)

// Only lit-html may turn a string into markup, and it does so with its
// templates alone, never with their values.
const contentPolicy = "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; connect-src 'self'; " +
	"base-uri 'none'; form-action 'none'; frame-ancestors 'none'; require-trusted-types-for 'script'; trusted-types lit-html"

// trustedUsers returns this user, the one behind sudo, and root, who can read
// the records anyway and owns the relays of virtual machines.
func trustedUsers() []int {
	users := []int{os.Geteuid(), 0}
	if uid, err := strconv.Atoi(os.Getenv("SUDO_UID")); err == nil && os.Geteuid() == 0 {
		users = append(users, uid)
	}
	return users
}

type peerKey struct{}

const unknownUser = -1

// withPeer lets a connection's requests ask the kernel, once, whose it is.
func withPeer(ctx context.Context, c net.Conn) context.Context {
	return context.WithValue(ctx, peerKey{}, sync.OnceValue(func() int {
		socket, err := attribution.FindSocket(c.RemoteAddr().(*net.TCPAddr).AddrPort(), c.LocalAddr().(*net.TCPAddr).AddrPort())
		if err != nil {
			return unknownUser
		}
		return socket.UID
	}))
}

func peerOf(r *http.Request) int { return r.Context().Value(peerKey{}).(func() int)() }

// guard keeps out other users and other web sites. A peer whose user is unknown is let in,
// as the data still needs the token.
func (s *Server) guard(next http.Handler) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		h := w.Header()
		h.Set("Content-Security-Policy", contentPolicy)
		h.Set("Cross-Origin-Opener-Policy", "same-origin")
		h.Set("Cross-Origin-Resource-Policy", "same-origin")
		h.Set("Referrer-Policy", "no-referrer")
		h.Set("X-Content-Type-Options", "nosniff")
		h.Set("Cache-Control", "no-store")
		// Any port will do, since a tunnel may end on another one.
		host := strings.ToLower((&url.URL{Host: r.Host}).Hostname())
		switch origin, peer := r.Header.Get("Origin"), peerOf(r); {
		case host != "127.0.0.1" && host != "localhost" && host != "::1":
			refuse(w, http.StatusForbidden, "the dashboard answers only as 127.0.0.1 or localhost")
		case origin != "" && origin != "http://"+r.Host:
			refuse(w, http.StatusForbidden, "the dashboard does not answer other web sites")
		case peer != unknownUser && !slices.Contains(s.users, peer):
			refuse(w, http.StatusForbidden, "this dashboard is another user's")
		default:
			next.ServeHTTP(w, r)
		}
	})
}

func sameSecret(a, b string) bool { return subtle.ConstantTimeCompare([]byte(a), []byte(b)) == 1 }

// withToken takes the token from a header and never from a cookie, which a
// browser would also send to other users' ports.
func (s *Server) withToken(next http.Handler) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if !sameSecret(r.Header.Get("Authorization"), "Bearer "+s.token) {
			w.Header().Set("WWW-Authenticate", "Bearer")
			refuse(w, http.StatusUnauthorized, "the token is missing or of an earlier run; open the address that `hmeter dashboard` printed")
			return
		}
		next.ServeHTTP(w, r)
	})
}

// redeem trades the ticket for the token. Anyone else lands on the page without
// one, which says what to do.
func (s *Server) redeem(w http.ResponseWriter, r *http.Request) {
	to := "/"
	if sameSecret(r.URL.Query().Get("ticket"), s.ticket) && peerOf(r) != unknownUser && !s.redeemed.Swap(true) {
		to = s.URL()
	}
	http.Redirect(w, r, to, http.StatusSeeOther)
}
