package tun

import (
	"errors"
	"fmt"
	"io"
	"net"
	"net/netip"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/hmeter/hmeter/internal/base/reexec"
	"github.com/hmeter/hmeter/internal/capture"
	"github.com/hmeter/hmeter/internal/capture/divert/diverttest"
	"github.com/hmeter/hmeter/internal/lab"
	"github.com/hmeter/hmeter/internal/lab/labtest"
)

func TestMain(m *testing.M) {
	reexec.Dispatch(utunWatchdog.Job())
	m.Run()
}

// These scripts take only the forms of macOS's commands that hmeter should use,
// and do the like on Linux. A scoped route becomes a rule on the source address.
const (
	ifconfigScript = `#!/bin/sh -e
case "$*" in
"utun7 inet "*/32" "*" up") ip addr add $3 dev $1; ip rule add from $4 table 7 ;;
"utun7 inet6 "*/128" "*" up") ip addr add $3 dev $1 nodad; ip -6 rule add from $4 table 7 ;;
*) exit 64 ;;
esac
ip link set $1 up
`
	routeScript = `#!/bin/sh
[ "$4" = -inet6 ] && f=-6 || f=-4
case "$*" in
"-q -n add -inet"*" default -iface utun7 -ifscope utun7") ip $f route add default dev utun7 table 7 ;;
"-q -n add -inet"*" -iface utun7") ip $f route add $5 dev utun7 ;;
"-q -n delete -inet"*" -iface utun7") ip $f route del $5 dev utun7 2>/dev/null || { echo "route: writing to routing socket: not in table"; exit 1; } ;;
*) exit 64 ;;
esac
`
)

func openUtunOnLinux(o capture.Options, id instance) (*device, router, error) {
	return newUtun(o, id, utunSystem{
		create: func(mtu int) (*device, error) {
			dev, err := newDevice("utun7", mtu, id)
			if err != nil {
				return nil, err
			}
			return dev, disableOffloads(dev)
		},
		bind: func(fd int, _ bool, index int) error {
			return unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_BINDTOIFINDEX, index)
		},
	})
}

func TestTheLifeCycleOfMacOS(t *testing.T) {
	labtest.Run(t, func(t *testing.T, l *labtest.Lab) {
		must := func(errs ...error) {
			t.Helper()
			if err := errors.Join(errs...); err != nil {
				t.Fatal(err)
			}
		}
		bin, state := t.TempDir(), t.TempDir()
		must(os.WriteFile(bin+"/ifconfig", []byte(ifconfigScript), 0o755), os.WriteFile(bin+"/route", []byte(routeScript), 0o755))
		t.Setenv("PATH", bin+":"+os.Getenv("PATH"))
		l.Sh("for f in /proc/sys/net/ipv4/conf/*/rp_filter; do echo 0 >$f; done")

		if _, err := start(capture.Options{AllHTTPS: true}, openUtunOnLinux); !errors.Is(err, errors.ErrUnsupported) {
			t.Errorf("--all-https: %v", err)
		}
		var sick atomic.Bool
		var diverted atomic.Int64
		var id instance
		opts := capture.Options{StateDir: state, Healthy: func() bool { return !sick.Load() }}
		b, err := start(opts, func(o capture.Options, chosen instance) (*device, router, error) {
			id = chosen
			return openUtunOnLinux(o, id)
		})
		must(err)
		defer b.Close()
		targets := []netip.AddrPort{netip.AddrPortFrom(lab.Addr4(5), 80), netip.AddrPortFrom(lab.Addr6(5), 80)}
		// With its neighbour routed too, a target's way out takes a second look.
		must(b.SetTargets(append(targets, netip.AddrPortFrom(lab.Addr4(4), 80))))
		go func() {
			for {
				conn, err := b.Accept()
				if err != nil {
					return
				}
				diverted.Add(1)
				c := conn.(*capture.Conn)
				server, err := b.Dial(t.Context(), c.Dst, c)
				if err != nil {
					c.Close()
					continue
				}
				go io.Copy(server, c) //nolint:errcheck // the client sees a failure
				go io.Copy(c, server) //nolint:errcheck // likewise
			}
		}()
		// visit talks HTTP on an open connection, or a new one.
		visit := func(c net.Conn, dst netip.AddrPort) (_ net.Conn, wasDiverted bool) {
			t.Helper()
			before := diverted.Load()
			if c == nil {
				c, err = net.DialTimeout("tcp", dst.String(), 45*time.Second)
				must(err)
			}
			must(c.SetDeadline(time.Now().Add(45 * time.Second)))
			fmt.Fprint(c, "HEAD / HTTP/1.1\r\nHost: x\r\n\r\n")
			reply := make([]byte, 4096)
			if _, err := c.Read(reply); err != nil || !strings.HasPrefix(string(reply), "HTTP/1.") {
				t.Fatalf("%s: %.20q, %v", dst, reply, err)
			}
			return c, diverted.Load() > before
		}
		var open []net.Conn
		for _, dst := range targets {
			c, ok := visit(nil, dst)
			if _, otherOK := visit(nil, netip.AddrPortFrom(dst.Addr(), 8443)); !ok || otherOK {
				t.Errorf("%s: diverted is %v, and %v on another port", dst, ok, otherOK)
			}
			must(diverttest.EchoUDP(dst), diverttest.Ping(dst.Addr()))
			open = append(open, c)
		}

		routed := func() bool { return regexp.MustCompile(`100[.:]`).MatchString(l.Sh("ip route; ip -6 route")) }
		sick.Store(true)
		labtest.Eventually(t, "the watchdog to withdraw the routes", func() bool { return !routed() })
		sick.Store(false)
		labtest.Eventually(t, "the routes to return", func() bool { _, ok := visit(nil, targets[1]); return ok })

		dead := filepath.Join(state, routeListPrefix+(id^1).String())
		must(os.WriteFile(dead, nil, 0o600), b.Check(), sweepUtun(state))
		if files, _ := os.ReadDir(state); len(files) != 1 {
			t.Errorf("after a sweep, only the live list should be left: %v", files)
		}
		must(b.Release())
		for i, dst := range targets {
			if _, ok := visit(nil, dst); ok {
				t.Errorf("%s is diverted after Release", dst)
			}
			visit(open[i], dst)
		}
		must(b.Close())
		if files, _ := os.ReadDir(state); len(files) != 0 || strings.Contains(l.Sh("ip link"), "utun") {
			t.Errorf("left behind: %v, %s", files, l.Sh("ip link"))
		}
	})
}
