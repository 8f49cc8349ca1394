package divert_test

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"net/netip"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/hmeter/hmeter/internal/capture"
	"github.com/hmeter/hmeter/internal/lab"
	"github.com/hmeter/hmeter/internal/lab/labtest"
	"github.com/hmeter/hmeter/pf"
	"github.com/hmeter/hmeter/tun"
)

func TestMain(m *testing.M) {
	pf.Init()
	tun.Init()
	if labtest.Soak {
		kinds, fewKinds = allKinds, allKinds
	}
	m.Run()
}

// The ways to divert packets on Linux. Those of iptables are named for their
// command. A test takes the short list where iptables adds nothing of its own,
// and the soak tag makes every list whole.
var (
	allKinds = []string{"nftables", "iptables-nft", "iptables-legacy", "tun"}
	kinds    = []string{"nftables", "iptables-legacy", "tun"}
	fewKinds = []string{"nftables", "tun"}
)

// The echo servers are on every address of the lab's internet.
const echoPort, otherPort = 7000, 7001

var (
	target4 = netip.AddrPortFrom(lab.Addr4(5), echoPort)
	target6 = netip.AddrPortFrom(lab.Addr6(5), echoPort)
	targets = []netip.AddrPort{target4, target6}
)

// timeout ends a test that has failed.
const timeout = 45 * time.Second

// quickTimeoutUser is for clients whose packets are meant to be dropped.
const quickTimeoutUser = 999

// A rig is a lab in which one kind of backend can be started. A diverted client
// first reads a line of what the backend knows of it, and is then relayed.
type rig struct {
	*labtest.Lab
	t      testing.TB
	kind   string
	opts   capture.Options
	sick   atomic.Bool
	misses chan capture.Miss
}

func onEach(t *testing.T, kinds []string, f func(*testing.T, *rig)) {
	t.Parallel()
	for _, kind := range kinds {
		t.Run(kind, func(t *testing.T) {
			t.Parallel()
			labtest.Run(t, func(t *testing.T, l *labtest.Lab) { f(t, newRig(t, l, kind)) })
		})
	}
}

func newRig(t testing.TB, l *labtest.Lab, kind string) *rig {
	r := &rig{Lab: l, t: t, kind: kind, misses: make(chan capture.Miss, 1000)}
	r.opts = capture.Options{
		StateDir: t.TempDir(),
		Healthy:  func() bool { return !r.sick.Load() },
		Missed:   func(m capture.Miss) { r.misses <- m },
	}
	if flavour, ok := strings.CutPrefix(kind, "iptables-"); ok {
		bin := t.TempDir()
		r.Sh(fmt.Sprintf(`for c in iptables ip6tables; do for s in "" -save -restore; do
			ln -s "$(command -v $c-%s$s)" %s/$c$s; done; done`, flavour, bin))
		r.must(os.Setenv("PATH", bin+string(filepath.ListSeparator)+os.Getenv("PATH")), os.Setenv("HMETER_NO_NFTABLES", "1"))
	}
	r.must(lab.OnInternet(func() error {
		r.serveEcho(fmt.Sprint(":", echoPort))
		r.serveEcho(fmt.Sprint(":", otherPort))
		return nil
	}))
	return r
}

func (r *rig) must(errs ...error) {
	r.t.Helper()
	if err := errors.Join(errs...); err != nil {
		r.t.Fatal(err)
	}
}

// serveEcho greets each client with "direct", and sends back what it gets.
func (r *rig) serveEcho(address string) net.Listener {
	l, err := net.Listen("tcp", address)
	r.must(err)
	go func() {
		for {
			c, err := l.Accept()
			if err != nil {
				return
			}
			go func() {
				defer c.Close()
				fmt.Fprintln(c, "direct")
				_, _ = io.Copy(c, c)
			}()
		}
	}()
	return l
}

func (r *rig) tryStart() (capture.Backend, error) {
	if r.kind == "tun" {
		return tun.Start(r.opts)
	}
	return pf.Start(r.opts)
}

func (r *rig) sweep() { r.must(pf.Sweep(r.opts.StateDir), tun.Sweep(r.opts.StateDir)) }

func (r *rig) start() capture.Backend {
	r.t.Helper()
	b, err := r.tryStart()
	if errors.Is(err, errors.ErrUnsupported) {
		labtest.Unsupported(r.t, err.Error())
	}
	r.must(err)
	r.t.Cleanup(func() { r.must(b.Close()) })
	r.must(b.SetTargets(targets))
	go func() {
		for {
			c, err := b.Accept()
			if err != nil {
				return
			}
			go relay(b, c.(*capture.Conn))
		}
	}()
	return b
}

func relay(b capture.Backend, c *capture.Conn) {
	defer c.Close()
	fmt.Fprintf(c, "src=%s dst=%s pid=%d uid=%d gid=%d comm=%s\n", c.Src, c.Dst, c.PID, c.UID, c.GID, c.Comm)
	ctx, cancel := context.WithTimeout(context.Background(), timeout)
	defer cancel()
	if c.UID == quickTimeoutUser {
		ctx, cancel = context.WithTimeout(ctx, 3*time.Second)
		defer cancel()
	}
	server, err := b.Dial(ctx, c.Dst, c)
	if err != nil {
		fmt.Fprintln(c, "unreachable:", err)
		return
	}
	defer server.Close()
	var sending sync.WaitGroup
	sending.Go(func() {
		_, _ = io.Copy(server, c.TCPConn)
		_ = server.CloseWrite()
	})
	_, _ = io.Copy(c.TCPConn, server)
	_ = c.CloseWrite()
	sending.Wait()
}

// A client is a connection of the test's own process to an echo server.
type client struct {
	*net.TCPConn
	r        *rig
	in       *bufio.Reader
	diverted bool
}

func (r *rig) dial(dst netip.AddrPort) *client {
	r.t.Helper()
	return r.dialWith(net.Dialer{}, dst)
}

func (r *rig) dialWith(d net.Dialer, dst netip.AddrPort) *client {
	r.t.Helper()
	d.Timeout = timeout
	conn, err := d.Dial("tcp", dst.String())
	r.must(err)
	r.t.Cleanup(func() { conn.Close() })
	c := &client{TCPConn: conn.(*net.TCPConn), r: r, in: bufio.NewReader(conn)}
	line := c.line()
	c.diverted = line != "direct\n"
	if c.diverted {
		if field(line, "dst") != dst.String() || field(line, "src") != conn.LocalAddr().String() || field(line, "pid") != fmt.Sprint(os.Getpid()) {
			r.t.Fatalf("%s to %s: the backend saw %s", conn.LocalAddr(), dst, line)
		}
		line = c.line()
		if line != "direct\n" {
			r.t.Fatalf("%s: %s", dst, line)
		}
	}
	return c
}

func (c *client) line() string {
	c.r.t.Helper()
	c.r.must(c.SetDeadline(time.Now().Add(timeout)))
	line, err := c.in.ReadString('\n')
	c.r.must(err)
	return line
}

// works fails the test unless some data goes there and back.
func (c *client) works() {
	c.r.t.Helper()
	sent := strings.Repeat("0123456789", 20_000) + "\n"
	c.r.must(c.SetDeadline(time.Now().Add(timeout)))
	go fmt.Fprint(c, sent)
	if c.line() != sent {
		c.r.t.Fatal("the echo differs")
	}
}

// expect checks that connections work, and whether they are diverted.
func (r *rig) expect(diverted bool, dsts ...netip.AddrPort) {
	r.t.Helper()
	for _, dst := range dsts {
		c := r.dial(dst)
		if c.diverted != diverted {
			r.t.Fatalf("%s: diverted is %v", dst, c.diverted)
		}
		c.works()
		c.Close()
	}
}

// visit is a shell command for a client in another process. It prints its own
// process id and the greetings, and stays until its input ends. setup is
// Python for the socket s.
func visit(host string, port uint16, setup string) string {
	family := "AF_INET"
	if strings.Contains(host, ":") {
		family = "AF_INET6"
	}
	return fmt.Sprintf(`/usr/bin/python3 -Suc 'import socket as k, os, sys
s = k.socket(k.%s); s.settimeout(45); %s
s.connect(("%s", %d)); s.send(b"hello"); f = s.makefile(); said = f.readline()
print("self=%%d" %% os.getpid(), said + (f.readline() if "dst=" in said else "")); sys.stdin.read()'`, family, setup, host, port)
}

// background starts a shell command. done ends its input, and returns its output.
func (r *rig) background(command string) (done func() string) {
	var out strings.Builder
	cmd := exec.Command("sh", "-c", command)
	cmd.Stdout, cmd.Stderr = &out, &out
	stdin, err := cmd.StdinPipe()
	r.must(err, cmd.Start())
	return func() string {
		if err := errors.Join(stdin.Close(), cmd.Wait()); err != nil {
			r.t.Errorf("%s: %v", command, err)
		}
		return out.String()
	}
}

func field(out, name string) string {
	for f := range strings.FieldsSeq(out) {
		if value, ok := strings.CutPrefix(f, name+"="); ok {
			return value
		}
	}
	return ""
}

func (r *rig) nextMiss() capture.Miss {
	r.t.Helper()
	select {
	case m := <-r.misses:
		return m
	case <-time.After(timeout):
		r.t.Fatal("no miss was reported")
		return capture.Miss{}
	}
}

// network describes the machine's rules, routes and links.
func (r *rig) network() string {
	return r.Sh(`ip -br link; ip -br addr | sed 's/ fe80[^ ]*//'; for f in -4 -6; do ip $f rule; ip $f route show table all | grep -v fe80; done
		nft -s list ruleset 2>/dev/null | grep -i hmeter || true
		for c in iptables ip6tables; do $c-save 2>/dev/null | grep -e '^-A' -e HMETER || true; done`)
}
