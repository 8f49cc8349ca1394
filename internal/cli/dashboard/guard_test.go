package dashboard

import (
	"bufio"
	"fmt"
	"net"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/hmeter/hmeter/internal/base/asuser"
	"github.com/hmeter/hmeter/internal/money"
	"github.com/hmeter/hmeter/store"
)

func header(name, value string) func(*http.Request) {
	return func(r *http.Request) { r.Header.Set(name, value) }
}

func host(name string) func(*http.Request) { return func(r *http.Request) { r.Host = name } }

var anonymous = header("Authorization", "")

func TestGuards(t *testing.T) {
	s := newSite(t, []store.Record{priced(now, money.Dollar)}, at(now))
	if ip := s.listener.Addr().(*net.TCPAddr).IP; !ip.IsLoopback() {
		t.Errorf("it listens on %v", ip)
	}
	for name, c := range map[string]struct {
		change func(*http.Request)
		status int
	}{
		"its own origin":    {header("Origin", s.origin()), 200},
		"through a tunnel":  {host("localhost:9000"), 200},
		"no token":          {anonymous, 401},
		"an empty token":    {header("Authorization", "Bearer "), 401},
		"the ticket":        {header("Authorization", "Bearer "+s.ticket), 401},
		"token in a cookie": {func(r *http.Request) { r.Header = http.Header{"Cookie": {"token=" + s.token}} }, 401},
		"another name":      {host("shop.example"), 403},
		"a look-alike name": {host("localhost.shop.example"), 403},
		"another site":      {header("Origin", "https://shop.example"), 403},
		"another port":      {header("Origin", "http://127.0.0.1:1"), 403},
		"an opaque origin":  {header("Origin", "null"), 403},
		"a write":           {func(r *http.Request) { r.Method = http.MethodPost }, 405},
	} {
		resp, body := s.do("/api/spend", c.change)
		if resp.StatusCode != c.status || strings.Contains(body, "acme") != (c.status == 200) {
			t.Errorf("%s: %s, want %d: %.200s", name, resp.Status, c.status, body)
		}
		policy := resp.Header.Get("Content-Security-Policy")
		if !strings.HasPrefix(policy, "default-src 'none'") || strings.Contains(policy, "unsafe") ||
			resp.Header.Get("Cache-Control") != "no-store" || resp.Header.Get("Set-Cookie")+resp.Header.Get("Access-Control-Allow-Origin") != "" {
			t.Errorf("%s: headers %v", name, resp.Header)
		}
	}
	for path, status := range map[string]int{
		"/": 200, "/calls/x": 200, "/web/app/main.js": 200, "/web/vendor/chart.LICENSE.txt": 200,
		"/web/package.json": 404, "/web/app": 404, "/web/..%2fguard.go": 404, "/nothing": 404,
		"/api/state": 401, "/api/calls/x/raw": 401, "/api/nothing": 401,
	} {
		resp, body := s.do(path, anonymous)
		if resp.StatusCode != status || strings.Contains(body, s.token) || strings.Contains(body, s.ticket) {
			t.Errorf("%s without the token: %s, want %d and no secret", path, resp.Status, status)
		}
	}
}

func TestAnotherUserIsRefusedEvenWithTheToken(t *testing.T) {
	s := newSite(t, nil, func(s *Server) {
		if os.Geteuid() != 0 { // it cannot be another user, so the server is
			s.users = []int{os.Geteuid() + 1}
		}
	})
	for _, address := range []string{s.origin() + "/api/spend", s.ticketURL()} {
		var conn net.Conn
		must(t, asuser.User{UID: 65534, GID: 65534}.Run(func() (err error) {
			conn, err = net.Dial("tcp4", s.listener.Addr().String())
			return err
		}))
		req, err := http.NewRequest(http.MethodGet, address, nil)
		must(t, err)
		req.Header.Set("Authorization", "Bearer "+s.token)
		must(t, req.Write(conn))
		resp, err := http.ReadResponse(bufio.NewReader(conn), req)
		must(t, err)
		conn.Close()
		if resp.StatusCode != http.StatusForbidden || s.redeemed.Load() {
			t.Errorf("%s: %s; ticket used: %t", req.URL.Path, resp.Status, s.redeemed.Load())
		}
	}
}

func TestTheBrowserGetsATicketThatWorksOnce(t *testing.T) {
	s := newSite(t, nil)
	dir := filepath.Join(t.TempDir(), "my browser")
	must(t, os.Mkdir(dir, 0o755))
	script := fmt.Sprintf("#!/bin/sh\ncd '%s' && printf %%s \"$*\" >new && mv new args\n", dir)
	must(t, os.WriteFile(filepath.Join(dir, "run"), []byte(script), 0o755))
	t.Setenv("BROWSER", filepath.Join(dir, "run"))
	must(t, s.Open())
	var args []byte
	for limit := time.Now().Add(time.Minute); args == nil && time.Now().Before(limit); time.Sleep(10 * time.Millisecond) {
		args, _ = os.ReadFile(filepath.Join(dir, "args"))
	}
	path, ok := strings.CutPrefix(string(args), s.origin())
	if !ok || strings.Contains(path, s.token) {
		t.Fatalf("the browser's arguments are %q", args)
	}
	for _, try := range [][2]string{{"/open?ticket=wrong", "/"}, {"/open", "/"}, {path, s.URL()}, {path, "/"}} {
		if resp, _ := s.do(try[0], anonymous); resp.Header.Get("Location") != try[1] {
			t.Errorf("%s leads to %q, want %q", try[0], resp.Header.Get("Location"), try[1])
		}
	}
}

func TestATakenPortIsNamed(t *testing.T) {
	s := newSite(t, nil)
	_, err := Listen(t.Context(), Options{Paths: s.opts.Paths, Port: s.listener.Addr().(*net.TCPAddr).Port})
	if err == nil || !strings.Contains(err.Error(), "in use; choose another --port") {
		t.Errorf("got %v", err)
	}
}
