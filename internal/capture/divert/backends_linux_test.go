package divert_test

import (
	"errors"
	"fmt"
	"io"
	"net"
	"net/netip"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/hmeter/hmeter/internal/capture"
	"github.com/hmeter/hmeter/internal/capture/divert"
	"github.com/hmeter/hmeter/internal/capture/divert/diverttest"
	"github.com/hmeter/hmeter/internal/lab"
	"github.com/hmeter/hmeter/internal/lab/labtest"
)

func TestDivertsTargetsAndNothingElse(t *testing.T) {
	onEach(t, allKinds, func(t *testing.T, r *rig) {
		found := r.network()
		earlier := []*client{r.dial(target4), r.dial(target6)}
		b := r.start()
		for _, c := range earlier {
			c.works()
		}
		r.expect(true, targets...)
		for host, dst := range map[string]netip.AddrPort{"198.51.100.5": target4, "::ffff:198.51.100.5": target4, "2001:db8:100::5": target6} {
			out := r.Sh("setpriv --reuid 1234 --regid 4321 --clear-groups " + visit(host, echoPort, ""))
			want := fmt.Sprintf("dst=%s pid=%s uid=1234 gid=4321 comm=python3\ndirect\n", dst, field(out, "self"))
			if !strings.Contains(out, want) {
				t.Errorf("%s: %s", host, out)
			}
		}
		for _, dst := range targets {
			r.expect(false, netip.AddrPortFrom(dst.Addr(), otherPort), netip.AddrPortFrom(dst.Addr().Next(), echoPort))
			r.must(diverttest.EchoUDP(dst), diverttest.Ping(dst.Addr()))
		}
		if conn, err := net.DialTimeout("tcp", b.Addr().String(), time.Second); err == nil {
			if said, _ := io.ReadAll(conn); len(said) > 0 {
				t.Errorf("the listener served a connection that was not diverted: %s", said)
			}
		}
		open := r.dial(target4)
		r.must(b.SetTargets(targets[1:]), b.Check())
		r.expect(false, target4)
		r.expect(true, target6)
		open.works()

		r.must(b.Close())
		if _, err := open.in.ReadByte(); errors.Is(err, os.ErrDeadlineExceeded) {
			t.Error("a connection that Close cut was left waiting")
		}
		if _, err := b.Accept(); !errors.Is(err, net.ErrClosed) {
			t.Errorf("Accept after Close: %v", err)
		}
		for _, c := range earlier {
			c.works()
		}
		if left := r.network(); left != found {
			t.Errorf("found:\n%s\nleft:\n%s", found, left)
		}
		if len(r.misses) > 0 {
			t.Errorf("a miss: %+v", <-r.misses)
		}
	})
}

func TestOneSourcePortToTwoTargets(t *testing.T) {
	onEach(t, fewKinds, func(t *testing.T, r *rig) {
		second := netip.AddrPortFrom(lab.Addr4(6), echoPort)
		r.must(r.start().SetTargets([]netip.AddrPort{target4, second}))
		d := net.Dialer{LocalAddr: &net.TCPAddr{Port: 20000}, Control: func(_, _ string, raw syscall.RawConn) error {
			return divert.Control(raw, func(fd int) error { return syscall.SetsockoptInt(fd, syscall.SOL_SOCKET, syscall.SO_REUSEADDR, 1) })
		}}
		for _, c := range []*client{r.dialWith(d, target4), r.dialWith(d, second)} {
			c.works()
			if !c.diverted {
				t.Error("not diverted")
			}
		}
	})
}

func TestAllHTTPS(t *testing.T) {
	onEach(t, kinds, func(t *testing.T, r *rig) {
		r.opts.AllHTTPS = true
		r.start()
		for _, host := range []string{"198.51.100.9", "2001:db8:100::9"} {
			if out := r.Sh(visit(host, 443, "")); !strings.Contains(field(out, "dst"), host) || strings.Contains(out, "unreachable") {
				t.Errorf("%s: %s", host, out)
			}
		}
		r.serveEcho(":443")
		at := netip.MustParseAddrPort
		r.expect(false, at("127.0.0.1:443"), at("127.0.0.2:443"), at("[::1]:443"), at("198.51.100.9:7000"))
		r.expect(true, targets...)
	})
}

func TestAStagedBackendDivertsOnlyItsTargets(t *testing.T) {
	onEach(t, kinds, func(t *testing.T, r *rig) {
		r.opts.Staged, r.opts.AllHTTPS, r.opts.Names = true, true, []capture.Name{{Host: "api.provider.test", Port: echoPort}}
		r.SetAddrs("api.provider.test", lab.Addr4(9))
		b := r.start()
		diverted := func(host string, port uint16) bool { return field(r.Sh(visit(host, port, "")), "dst") != "" }
		for range 2 {
			if diverted("api.provider.test", echoPort) || diverted("198.51.100.10", 443) || len(r.misses) > 0 {
				t.Errorf("diverted before Activate, or %d misses", len(r.misses))
			}
		}
		r.expect(true, targets...)
		r.must(b.(capture.Activator).Activate())
		if !diverted("198.51.100.9", echoPort) || !diverted("198.51.100.10", 443) || !diverted("2001:db8:100::9", 443) {
			t.Error("not diverted after Activate")
		}
	})
}

func TestLocalServerIsDivertedOnlyWhileItRuns(t *testing.T) {
	onEach(t, []string{"nftables"}, func(t *testing.T, r *rig) {
		local := []netip.AddrPort{netip.MustParseAddrPort("127.0.0.1:11434"), netip.MustParseAddrPort("[::1]:11434")}
		r.must(r.start().SetTargets(local))
		refused := func() bool {
			c, err := net.Dial("tcp", local[0].String())
			if err == nil {
				c.Close()
			}
			return errors.Is(err, syscall.ECONNREFUSED)
		}
		if !refused() {
			t.Error("a server that is not running took a connection")
		}
		server := r.serveEcho(":11434")
		labtest.Eventually(t, "diversion", func() bool { return r.dial(local[0]).diverted && r.dial(local[1]).diverted })
		server.Close()
		labtest.Eventually(t, "a refusal", refused)
	})
}

func TestLearnsFromDNSOrReportsAMiss(t *testing.T) {
	onEach(t, fewKinds, func(t *testing.T, r *rig) {
		r.opts.Names = []capture.Name{{Host: "cloud.test", Subdomains: true, Port: echoPort}}
		r.start()
		for i, env := range []string{"", "RES_OPTIONS=use-vc "} {
			host, addr := fmt.Sprintf("r%d.cloud.test", i), lab.Addr4(byte(10+i))
			r.SetAddrs(host, addr, lab.Addr6(byte(10+i)))
			// The client stays until the miss has been reported.
			out, file := "", filepath.Join(t.TempDir(), "out")
			done := r.background(env + visit(strings.ToUpper(host), echoPort, "") + " >" + file)
			labtest.Eventually(t, "the client's answer", func() bool {
				text, _ := os.ReadFile(file)
				out = string(text)
				return strings.HasSuffix(out, "\n\n")
			})
			if field(out, "dst") == "" {
				if m := r.nextMiss(); m.Cause != capture.BeatLearning || m.Host != host || m.Dst.Addr() != addr {
					t.Errorf("%s: %+v", host, m)
				}
			}
			done()
			labtest.Eventually(t, "the address to be learnt", func() bool {
				return field(r.Sh(visit(addr.String(), echoPort, "")), "dst") != ""
			})
			for len(r.misses) > 0 {
				<-r.misses
			}
		}
		r.Sh("getent ahostsv6 r0.cloud.test; getent ahosts notcloud.test")
		labtest.Eventually(t, "the IPv6 address to be learnt", func() bool { return r.dial(netip.AddrPortFrom(lab.Addr6(10), echoPort)).diverted })
		r.expect(false, netip.AddrPortFrom(lab.Addr4(2), echoPort), netip.AddrPortFrom(lab.Addr4(10), otherPort))
	})
}

func TestSocketsThatAreLeftAloneAreReported(t *testing.T) {
	onEach(t, kinds, func(t *testing.T, r *rig) {
		r.start()
		cases := map[string]capture.Cause{
			"s.setsockopt(k.SOL_SOCKET, k.SO_MARK, 7)":               capture.MarkedSocket,
			`s.setsockopt(k.SOL_SOCKET, k.SO_BINDTODEVICE, b"eth0")`: capture.DeviceBound,
		}
		for setup, cause := range cases {
			if cause == capture.DeviceBound && strings.HasPrefix(r.kind, "iptables") {
				continue // these rules cannot tell such a socket
			}
			for _, dst := range targets {
				// The client stays until the miss has been reported.
				done := r.background(visit(dst.Addr().String(), echoPort, setup))
				m := r.nextMiss()
				if out := done(); field(out, "dst") != "" || !strings.Contains(out, "direct") ||
					m.Cause != cause || m.Dst != dst || fmt.Sprint(m.PID) != field(out, "self") {
					t.Errorf("%s: %s%+v", setup, out, m)
				}
			}
		}
		// Routing cannot take a socket that chose its address; a redirect can.
		for i, own := range []string{"192.0.2.2", "2001:db8:2::2"} {
			d := net.Dialer{LocalAddr: &net.TCPAddr{IP: net.ParseIP(own)}}
			if c := r.dialWith(d, targets[i]); c.diverted == (r.kind == "tun") {
				t.Errorf("from %s: diverted is %v", own, c.diverted)
			}
		}
	})
}

func TestLeaseLapsesAndReturns(t *testing.T) {
	onEach(t, kinds, func(t *testing.T, r *rig) {
		r.start()
		open := []*client{r.dial(target4), r.dial(target6)}
		r.sick.Store(true)
		for _, dst := range targets {
			labtest.Eventually(t, "the lease to lapse", func() bool { return !r.dial(dst).diverted })
		}
		done := r.background(visit(target4.Addr().String(), echoPort, ""))
		if m, out := r.nextMiss(), done(); m.Cause != capture.LeaseLapsed {
			t.Errorf("%s%+v", out, m)
		}
		for _, c := range open {
			c.works()
		}
		r.sick.Store(false)
		for i, dst := range targets {
			labtest.Eventually(t, "the lease to return", func() bool { return r.dial(dst).diverted })
			open[i].works()
		}
	})
}

func TestDrainsBesideANewBackend(t *testing.T) {
	onEach(t, kinds, func(t *testing.T, r *rig) {
		found := r.network()
		old := r.start()
		draining := []*client{r.dial(target4), r.dial(target6)}
		r.must(old.Release())
		r.expect(false, targets...)
		r.sweep()
		for _, c := range draining {
			c.works()
		}

		next := r.start()
		r.sweep()
		fresh := []*client{r.dial(target4), r.dial(target6)}
		for _, c := range slices.Concat(draining, fresh) {
			c.works()
		}
		r.must(old.Close(), next.Check())
		for _, c := range fresh {
			c.works()
		}
		r.expect(true, targets...)
		r.must(next.Close())
		if left := r.network(); left != found {
			t.Errorf("found:\n%s\nleft:\n%s", found, left)
		}
	})
}

func TestCloseLetsTheLastBytesArrive(t *testing.T) {
	onEach(t, fewKinds, func(t *testing.T, r *rig) {
		b, err := r.tryStart()
		r.must(err)
		r.must(b.SetTargets(targets))
		client, err := net.Dial("tcp", target4.String())
		r.must(err)
		server, err := b.Accept()
		r.must(err)
		// This fills the buffers of both ends.
		r.must(server.SetWriteDeadline(time.Now().Add(200 * time.Millisecond)))
		sent, _ := server.Write(make([]byte, 64<<20))
		r.must(server.Close(), b.Release())
		closed := make(chan error)
		go func() { closed <- b.Close() }()
		time.Sleep(100 * time.Millisecond) // a slow reader
		if got, err := io.Copy(io.Discard, client); err != nil || got != int64(sent) {
			t.Errorf("%d of %d bytes arrived: %v", got, sent, err)
		}
		r.must(<-closed)
	})
}

func TestManyTargets(t *testing.T) {
	onEach(t, fewKinds, func(t *testing.T, r *rig) {
		b, many := r.start(), slices.Clone(targets)
		for addr := netip.MustParseAddr("2001:db8:200::"); len(many) < 2500; addr = addr.Next() {
			many = append(many, netip.AddrPortFrom(addr, 443))
		}
		r.must(b.SetTargets(many))
		labtest.Eventually(t, "diversion", func() bool { return r.dial(target6).diverted })
		r.must(b.SetTargets(nil))
		r.expect(false, targets...)
	})
}

// BenchmarkRelay sends through the backend and the plain relay of the rig.
func BenchmarkRelay(b *testing.B) {
	for _, kind := range allKinds {
		b.Run(kind, func(b *testing.B) {
			labtest.Bench(b, func(b *testing.B, l *labtest.Lab) {
				r := newRig(b, l, kind)
				dst := netip.AddrPortFrom(lab.Addr4(5), 7002)
				var sink net.Listener
				r.must(r.start().SetTargets([]netip.AddrPort{dst}), lab.OnInternet(func() (err error) {
					sink, err = net.Listen("tcp", dst.String())
					return err
				}))
				go func() {
					c, err := sink.Accept()
					if err != nil {
						return
					}
					fmt.Fprintln(c, "direct")
					for buf := make([]byte, 1<<20); err == nil; {
						_, err = c.Read(buf)
					}
				}()
				c, chunk := r.dial(dst), make([]byte, 1<<20)
				r.must(c.SetDeadline(time.Time{}))
				if !c.diverted {
					b.Fatal("not diverted")
				}
				for b.Loop() {
					_, err := c.Write(chunk)
					r.must(err)
				}
				b.ReportMetric(float64(b.N*len(chunk))*8/1e9/b.Elapsed().Seconds(), "Gbit/s")
			})
		})
	}
}
