//go:build linux

package ebpf

import (
	"errors"
	"fmt"
	"io"
	"net"
	"net/netip"
	"os"
	"os/exec"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/hmeter/hmeter/internal/capture"
	"github.com/hmeter/hmeter/internal/lab"
	"github.com/hmeter/hmeter/internal/lab/labtest"
)

// A rig is a backend that tells each client what it knows of it.
type rig struct {
	*labtest.Lab
	Backend
	sick   atomic.Bool
	misses chan capture.Miss
}

var (
	target4 = netip.AddrPortFrom(lab.Addr4(5), 443)
	target6 = netip.AddrPortFrom(lab.Addr6(5), 443)
)

func withRig(t *testing.T, opts Options, f func(*testing.T, *rig)) {
	t.Parallel()
	labtest.Run(t, func(t *testing.T, l *labtest.Lab) {
		r := &rig{Lab: l, misses: make(chan capture.Miss, 100)}
		opts.Healthy = func() bool { return !r.sick.Load() }
		opts.Missed = func(m capture.Miss) { r.misses <- m }
		var err error
		if r.Backend, err = Start(opts); errors.Is(err, errors.ErrUnsupported) {
			labtest.Unsupported(t, err.Error())
		} else if err != nil {
			t.Fatal(err)
		}
		defer r.Close()
		if err := r.SetTargets([]netip.AddrPort{target4, target6, netip.MustParseAddrPort("127.0.0.1:11434")}); err != nil {
			t.Fatal(err)
		}
		go r.answer()
		f(t, r)
	})
}

func (r *rig) answer() {
	for {
		conn, err := r.Accept()
		if err != nil {
			return
		}
		c := conn.(*Conn)
		fmt.Fprintf(c, "dst=%s pid=%d uid=%d tag=%d", c.Dst, c.PID, c.UID, c.Tag)
		_ = c.CloseWrite()
		_, _ = io.Copy(io.Discard, c)
		c.Close()
	}
}

// probe is a shell command that connects and prints what the rig said, or
// "direct", and then its peer and process id. setup is Python for the socket s.
func probe(family, host string, port int, setup string) string {
	return fmt.Sprintf(`/usr/bin/python3 -Sc 'import socket as k, os
s = k.socket(k.%s); %s
s.connect(("%s", %d)); peer = s.getpeername()[:2]; s.shutdown(k.SHUT_WR)
print(s.recv(99).decode() or "direct", "peer=%%s:%%d" %% peer, "self=%%d" %% os.getpid())'`, family, setup, host, port)
}

func probe4(setup string) string { return probe("AF_INET", target4.Addr().String(), 443, setup) }

func field(out, name string) string {
	for f := range strings.FieldsSeq(out) {
		if value, ok := strings.CutPrefix(f, name+"="); ok {
			return value
		}
	}
	return ""
}

func TestDivertsEveryKindOfSocket(t *testing.T) {
	withRig(t, Options{}, func(t *testing.T, r *rig) {
		for _, c := range []struct {
			family, host, setup string
			dst                 netip.AddrPort
		}{
			{"AF_INET", "198.51.100.5", "", target4},
			{"AF_INET", "198.51.100.5", `s.bind(("192.0.2.2", 0))`, target4},
			{"AF_INET6", "2001:db8:100::5", "", target6},
			{"AF_INET6", "2001:db8:100::5", `s.bind(("2001:db8:2::2", 0))`, target6},
			{"AF_INET6", "::ffff:198.51.100.5", "", target4},
		} {
			out := r.Sh("setpriv --reuid 1234 " + probe(c.family, c.host, 443, c.setup))
			if field(out, "dst") != c.dst.String() || field(out, "peer") != c.host+":443" ||
				field(out, "pid") != field(out, "self") || field(out, "uid") != "1234" {
				t.Errorf("%+v: %s", c, out)
			}
		}
		// In a nested PID namespace the client is 1 to itself, but not to the daemon.
		if out := r.Sh("unshare --pid --fork " + probe4("")); field(out, "self") != "1" || len(field(out, "pid")) < 2 {
			t.Errorf("nested PID namespace: %s", out)
		}
	})
}

func TestLeavesTheRestAlone(t *testing.T) {
	withRig(t, Options{}, func(t *testing.T, r *rig) {
		for name, command := range map[string]string{
			"another address":   probe("AF_INET", "198.51.100.6", 443, ""),
			"another port":      probe("AF_INET", "198.51.100.5", 8443, ""),
			"another namespace": "ip netns exec " + lab.Internet + " " + probe4(""),
		} {
			if out := r.Sh(command); !strings.HasPrefix(out, "direct") {
				t.Errorf("%s: %s", name, out)
			}
		}
		for cause, setup := range map[capture.Cause]string{
			capture.MarkedSocket: "s.setsockopt(k.SOL_SOCKET, k.SO_MARK, 7)",
			capture.DeviceBound:  `s.setsockopt(k.SOL_SOCKET, k.SO_BINDTODEVICE, b"eth0")`,
		} {
			out := r.Sh(probe4(setup))
			if m := <-r.misses; !strings.HasPrefix(out, "direct") || m.Cause != cause || m.Dst != target4 || fmt.Sprint(m.PID) != field(out, "self") {
				t.Errorf("%s: %s, %+v", setup, out, m)
			}
		}
		local := probe("AF_INET", "127.0.0.1", 11434, "")
		if out := r.Sh(local + " 2>&1 || true"); !strings.Contains(out, "ConnectionRefusedError") {
			t.Errorf("a local server that is not running: %s", out)
		}
		server, err := net.Listen("tcp", "127.0.0.1:11434")
		if err != nil {
			t.Fatal(err)
		}
		defer server.Close()
		if out := r.Sh(local); field(out, "dst") != "127.0.0.1:11434" {
			t.Errorf("a local server that is running: %s", out)
		}
		if out := r.Sh(fmt.Sprintf("curl -s telnet://%s </dev/null || true", r.Addr())); out != "" {
			t.Errorf("the listener served a connection that was not diverted: %s", out)
		}
	})
}

func TestLearnsFromDNS(t *testing.T) {
	names := []capture.Name{
		{Host: "api.provider.test", Port: 443},
		{Host: "cloud.test", Subdomains: true, Port: 443},
		{Host: "own.cloud.test", Port: 8443},
	}
	withRig(t, Options{Names: names}, func(t *testing.T, r *rig) {
		for i, c := range []struct {
			host, env string
			port      int
			diverted  bool
		}{
			{"API.Provider.test", "", 443, true},
			{"a.b.cloud.test", "", 443, true},
			{"tcp.cloud.test", "RES_OPTIONS=use-vc ", 443, true},
			{"own.cloud.test", "", 443, true},
			{"own.cloud.test", "", 8443, true},
			{"other.cloud.test", "", 8443, false},
			{"x.api.provider.test", "", 443, false},
			{"notcloud.test", "", 443, false},
			{"cloud.test.other.test", "", 443, false},
		} {
			n := byte(10 + i)
			r.SetAddrs(strings.ToLower(c.host), lab.Addr4(n), lab.Addr6(n))
			for _, family := range []string{"AF_INET", "AF_INET6"} {
				if out := r.Sh(c.env + probe(family, c.host, c.port, "")); strings.HasPrefix(out, "direct") == c.diverted {
					t.Errorf("%+v, %s: %s", c, family, out)
				}
			}
		}
	})
}

func TestAStagedBackendDivertsOnlyItsTargets(t *testing.T) {
	opts := Options{Staged: true, AllHTTPS: true, Names: []capture.Name{{Host: "api.provider.test", Port: 8443}}}
	withRig(t, opts, func(t *testing.T, r *rig) {
		r.SetAddrs("api.provider.test", lab.Addr4(9))
		direct := func(host string, port int) bool {
			return strings.HasPrefix(r.Sh(probe("AF_INET", host, port, "")), "direct")
		}
		if !direct("api.provider.test", 8443) || !direct("198.51.100.10", 443) || direct(target4.Addr().String(), 443) {
			t.Error("before Activate, not just the targets are diverted")
		}
		if err := r.Backend.(Activator).Activate(); err != nil || direct("198.51.100.9", 8443) || direct("198.51.100.10", 443) {
			t.Errorf("not diverted after Activate: %v", err)
		}
	})
}

func TestLeaseLapsesAndReturns(t *testing.T) {
	withRig(t, Options{}, func(t *testing.T, r *rig) {
		direct := func() bool { return strings.HasPrefix(r.Sh(probe4("")), "direct") }
		r.sick.Store(true)
		labtest.Eventually(t, "the lease to lapse", direct)
		if m := <-r.misses; m.Cause != capture.LeaseLapsed {
			t.Errorf("miss: %+v", m)
		}
		r.sick.Store(false)
		labtest.Eventually(t, "the lease to return", func() bool { return !direct() })
		if err := errors.Join(r.Check(), r.Release()); err != nil || !direct() {
			t.Errorf("after Release: %v, direct: %v", err, direct())
		}
	})
}

func TestTagsFollowOrphans(t *testing.T) {
	withRig(t, Options{AttachedOnly: true}, func(t *testing.T, r *rig) {
		if out := r.Sh(probe4("")); !strings.HasPrefix(out, "direct") {
			t.Errorf("untracked: %s", out)
		}
		tracker := r.Backend.(capture.Tracker)
		for _, untrack := range []bool{false, true} {
			// The probe runs when the shell that was tagged has gone.
			shell := exec.Command("sh", "-c", "read go; (while kill -0 $$ 2>/dev/null; do sleep 0.01; done; "+probe4("")+") &")
			stdin, _ := shell.StdinPipe()
			var out strings.Builder
			shell.Stdout, shell.Stderr = &out, os.Stderr
			err := shell.Start()
			err = errors.Join(err, tracker.Track(7, []int{shell.Process.Pid}))
			if untrack {
				err = errors.Join(err, tracker.Untrack(7))
			}
			if err = errors.Join(err, stdin.Close(), shell.Wait()); err != nil {
				t.Fatal(err)
			}
			if (field(out.String(), "tag") == "7") == untrack {
				t.Errorf("untracked: %v: %s", untrack, &out)
			}
		}
	})
}
