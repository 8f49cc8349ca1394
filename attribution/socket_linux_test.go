package attribution

import (
	"errors"
	"net"
	"net/netip"
	"os"
	"os/exec"
	"slices"
	"syscall"
	"testing"

	"github.com/hmeter/hmeter/internal/lab"
	"github.com/hmeter/hmeter/internal/lab/labtest"
)

// loopbackPair returns a connected client and its two ends.
func loopbackPair(tb testing.TB, host string, d net.Dialer) (c *net.TCPConn, local, remote netip.AddrPort) {
	tb.Helper()
	l, err := net.Listen("tcp", net.JoinHostPort(host, "0"))
	if err != nil {
		tb.Fatal(err)
	}
	tb.Cleanup(func() { l.Close() })
	conn, err := d.Dial("tcp", l.Addr().String())
	if err != nil {
		tb.Fatal(err)
	}
	tb.Cleanup(func() { conn.Close() })
	return conn.(*net.TCPConn), conn.LocalAddr().(*net.TCPAddr).AddrPort(), conn.RemoteAddr().(*net.TCPAddr).AddrPort()
}

// sleepHolding starts a process that holds these files.
func sleepHolding(tb testing.TB, files ...*os.File) int {
	tb.Helper()
	cmd := exec.Command("sleep", "600")
	cmd.ExtraFiles = files
	if err := cmd.Start(); err != nil {
		tb.Fatal(err)
	}
	tb.Cleanup(func() { _ = cmd.Process.Kill(); _ = cmd.Wait() })
	return cmd.Process.Pid
}

// giveAway leaves c to a new process alone.
func giveAway(tb testing.TB, c *net.TCPConn) int {
	tb.Helper()
	f, err := c.File()
	if err != nil {
		tb.Fatal(err)
	}
	defer f.Close()
	defer c.Close()
	return sleepHolding(tb, f)
}

func TestSocketOwner(t *testing.T) {
	for _, host := range []string{"127.0.0.1", "::1"} {
		c, local, remote := loopbackPair(t, host, net.Dialer{})
		s, err := FindSocket(local, remote)
		if err != nil || s.UID != os.Geteuid() || s.PID() != os.Getpid() {
			t.Fatalf("%s: got %+v of process %d, %v", host, s, s.PID(), err)
		}
		child := giveAway(t, c)
		if got := s.PID(); got != child {
			t.Errorf("%s: owner is %d, want the child %d", host, got, child)
		}
		if got, err := Sockets(child); err != nil || !slices.Equal(got, []Socket{s}) {
			t.Errorf("%s: the child has %v, %v", host, got, err)
		}
		if all, err := Sockets(0); err != nil || !slices.Contains(all, s) {
			t.Errorf("%s: not among the machine's %d sockets: %v", host, len(all), err)
		}
	}
}

func TestFindSocketTellsListenersFromConnections(t *testing.T) {
	_, _, server := loopbackPair(t, "127.0.0.1", net.Dialer{})
	if s, err := FindSocket(server, netip.MustParseAddrPort("127.0.0.1:1")); !errors.Is(err, ErrNoSocket) {
		t.Errorf("a connection that is not there: %+v, %v", s, err)
	}
	if s, err := FindSocket(server, netip.AddrPort{}); err != nil || s.PID() != os.Getpid() {
		t.Errorf("the listener: %+v, %v", s, err)
	}
}

func TestFindSocketBoundToADevice(t *testing.T) {
	_, local, remote := loopbackPair(t, "127.0.0.1", net.Dialer{Control: func(_, _ string, c syscall.RawConn) (err error) {
		errRaw := c.Control(func(fd uintptr) { err = syscall.BindToDevice(int(fd), "lo") })
		return errors.Join(errRaw, err)
	}})
	if s, err := FindSocket(local, remote); err != nil || s.Device != 1 {
		t.Errorf("got %+v, %v", s, err)
	}
}

func TestClosedSocketHasNoOwner(t *testing.T) {
	c, local, remote := loopbackPair(t, "127.0.0.1", net.Dialer{})
	c.Close()
	if s, err := FindSocket(local, remote); err != nil || s.UID != -1 || s.PID() != 0 {
		t.Errorf("got %+v, %v", s, err)
	}
}

func TestDestroySocket(t *testing.T) {
	c, local, remote := loopbackPair(t, "::1", net.Dialer{})
	s, err := FindSocket(local, remote)
	if err != nil {
		t.Fatal(err)
	}
	err = s.Destroy()
	if errors.Is(err, errors.ErrUnsupported) || errors.Is(err, os.ErrPermission) {
		labtest.Unsupported(t, err.Error())
	}
	if err != nil {
		t.Fatal(err)
	}
	if _, err := c.Read(make([]byte, 1)); !errors.Is(err, syscall.ECONNABORTED) {
		t.Errorf("read: %v", err)
	}
	if err := s.Destroy(); !errors.Is(err, ErrNoSocket) {
		t.Errorf("a second time: %v", err)
	}
}

// BenchmarkSocketToPID finds a socket's process among 300, of 20 descriptors each.
func BenchmarkSocketToPID(b *testing.B) {
	c, local, remote := loopbackPair(b, "127.0.0.1", net.Dialer{})
	oldest := giveAway(b, c)
	for range 300 {
		sleepHolding(b, slices.Repeat([]*os.File{os.Stdin}, 17)...)
	}
	c, newLocal, newRemote := loopbackPair(b, "127.0.0.1", net.Dialer{})
	newest := giveAway(b, c)
	run := func(name string, local, remote netip.AddrPort, want int, known bool) {
		b.Run(name, func(b *testing.B) {
			for b.Loop() {
				if s, err := FindSocket(local, remote); err != nil || s.PID() != want {
					b.Fatalf("got %+v, %v", s, err)
				}
				if !known {
					socketOwners.forget(want)
				}
			}
		})
	}
	run("new", newLocal, newRemote, newest, false)
	run("old", local, remote, oldest, false)
	run("known", local, remote, oldest, true)
}

// farConnection returns the ends of a connection to the lab's internet.
func farConnection(tb testing.TB) (local, remote netip.AddrPort) {
	remote = netip.AddrPortFrom(lab.Addr4(5), 443)
	conn, err := net.Dial("tcp", remote.String())
	if err != nil {
		tb.Fatal(err)
	}
	tb.Cleanup(func() { conn.Close() })
	return conn.LocalAddr().(*net.TCPAddr).AddrPort(), remote
}

func TestMayEndHere(t *testing.T) {
	labtest.Run(t, func(t *testing.T, l *labtest.Lab) {
		config := net.ListenConfig{Control: func(_, _ string, raw syscall.RawConn) (err error) {
			errRaw := raw.Control(func(fd uintptr) { err = syscall.SetsockoptInt(int(fd), syscall.SOL_IP, syscall.IP_TRANSPARENT, 1) })
			return errors.Join(errRaw, err)
		}}
		config.SetMultipathTCP(false)
		proxy, err := config.Listen(t.Context(), "tcp", "127.0.0.1:7892")
		if err != nil {
			t.Fatal(err)
		}
		defer proxy.Close()
		for _, c := range []struct {
			rules string
			want  bool
		}{
			{"true", false},
			{"iptables -t nat -A POSTROUTING -o eth0 -j MASQUERADE --random", false},
			{"iptables -t nat -A OUTPUT -p tcp -j REDIRECT --to-ports 7892", true},
			{`iptables -t nat -F; ip rule add fwmark 1 table 7; ip route add local default dev lo table 7
				iptables -t mangle -A OUTPUT -p tcp --dport 443 -j MARK --set-mark 1
				iptables -t mangle -A PREROUTING -p tcp --dport 443 -j TPROXY --on-ip 127.0.0.1 --on-port 7892`, true},
		} {
			l.Sh(c.rules)
			if got := MayEndHere(farConnection(t)); got != c.want {
				t.Errorf("%s: got %v", c.rules, got)
			}
		}
	})
}

func BenchmarkMayEndHere(b *testing.B) {
	labtest.Bench(b, func(b *testing.B, _ *labtest.Lab) {
		local, remote := farConnection(b)
		for b.Loop() {
			MayEndHere(local, remote)
		}
	})
}
