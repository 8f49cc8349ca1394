package divert_test

import (
	"errors"
	"fmt"
	"net"
	"net/netip"
	"os"
	"strings"
	"syscall"
	"testing"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/asm"
	"github.com/cilium/ebpf/link"

	"github.com/hmeter/hmeter/internal/capture/divert/diverttest"
	"github.com/hmeter/hmeter/internal/lab"
	"github.com/hmeter/hmeter/internal/lab/labtest"
)

// expectRefusal checks that the backend does not start, says why and leaves nothing.
func (r *rig) expectRefusal(cause string) {
	r.t.Helper()
	found := r.network()
	if _, err := r.tryStart(); err == nil || !strings.Contains(err.Error(), cause) {
		r.t.Fatalf("Start: %v; want %q", err, cause)
	}
	if left := r.network(); left != found {
		r.t.Errorf("found:\n%s\nleft:\n%s", found, left)
	}
}

func TestBesideAnInputFirewall(t *testing.T) {
	onEach(t, fewKinds, func(t *testing.T, r *rig) {
		r.Sh(`nft 'table inet wall { chain in { type filter hook input priority 0; policy drop;
			iif lo accept; ct state established,related accept; icmpv6 type { nd-neighbor-solicit, nd-neighbor-advert } accept; }; }'`)
		if r.kind == "tun" {
			r.expectRefusal("an input firewall drops connections that arrive on hmeter")
			r.Sh(`nft 'add rule inet wall in iifname "hmeter*" accept'`)
		}
		r.start()
		r.expect(true, targets...)
	})
}

func TestBesideAnOutputFirewall(t *testing.T) {
	onEach(t, fewKinds, func(t *testing.T, r *rig) {
		r.Sh(`nft 'table inet wall { chain out { type filter hook output priority 0; policy drop; ct state established accept;
			meta l4proto != tcp accept; oifname eth0 tcp dport { 443, 7000 } accept; }; }'`)
		if r.kind == "tun" {
			r.expectRefusal("an output firewall")
			r.Sh(`nft 'add rule inet wall out oifname "hmeter*" accept'`)
		} else {
			r.expectRefusal("another firewall rule drops")
			r.Sh(`nft 'add rule inet wall out ct status dnat accept'`)
		}
		r.start()
		r.expect(true, targets...)
	})
}

func TestBesideDockerStyleNAT(t *testing.T) {
	onEach(t, kinds, func(t *testing.T, r *rig) {
		r.Sh(`ip netns add box; ip link add docker0 type veth peer name eth0 netns box
			ip addr add 172.17.0.1/16 dev docker0; ip link set docker0 up
			ip -n box addr add 172.17.0.2/16 dev eth0; ip -n box link set eth0 up; ip -n box route add default via 172.17.0.1
			echo 1 >/proc/sys/net/ipv4/ip_forward
			iptables -P FORWARD DROP; iptables -A FORWARD -i docker0 -j ACCEPT
			iptables -A FORWARD -o docker0 -m conntrack --ctstate RELATED,ESTABLISHED -j ACCEPT
			iptables -t nat -N DOCKER; iptables -t nat -A PREROUTING -m addrtype --dst-type LOCAL -j DOCKER
			iptables -t nat -A OUTPUT ! -d 127.0.0.0/8 -m addrtype --dst-type LOCAL -j DOCKER
			iptables -t nat -A POSTROUTING -s 172.17.0.0/16 ! -o docker0 -j MASQUERADE`)
		found := r.network()
		b := r.start()
		r.expect(true, targets...)
		if out := r.Sh("ip netns exec box " + visit("198.51.100.5", echoPort, "")); field(out, "dst") != "" || !strings.Contains(out, "direct") {
			t.Errorf("a container: %s", out)
		}
		r.must(b.Close())
		if left := r.network(); left != found || len(r.misses) > 0 {
			t.Errorf("%d misses; found:\n%s\nleft:\n%s", len(r.misses), found, left)
		}
	})
}

func TestBesideAFullTunnelVPN(t *testing.T) {
	onEach(t, []string{"nftables", "tun"}, func(t *testing.T, r *rig) {
		b := r.start()
		r.Sh(diverttest.WireGuard(echoPort))
		// Its rules go before all others, so routing needs a new start.
		if err := b.Check(); r.kind == "tun" {
			if err == nil || !strings.Contains(err.Error(), "perhaps a VPN's, now comes before") {
				t.Errorf("Check: %v", err)
			}
			r.expect(false, targets...)
		} else {
			r.must(err)
			r.expect(true, targets...)
		}
		r.must(b.Release())
		r.start()
		r.expect(true, targets...)
	})
}

// The iptables command cannot get its replies past wg-quick's rule against spoofing.
func TestAClientThatIsHeldUpGoesDirectAtRelease(t *testing.T) {
	onEach(t, []string{"iptables-legacy", "iptables-nft"}, func(t *testing.T, r *rig) {
		b := r.start()
		r.Sh(diverttest.WireGuard(echoPort))
		var clients []func() string
		for _, dst := range targets {
			clients = append(clients, r.background(visit(dst.Addr().String(), echoPort, "")))
		}
		labtest.Eventually(t, "the clients to be held up", func() bool {
			return strings.Count(r.Sh(fmt.Sprint("ss -Htn state syn-sent dport ", echoPort)), "\n") == len(targets)
		})
		var err error
		labtest.Eventually(t, "the check to fail", func() bool { err = b.Check(); return err != nil })
		if !strings.Contains(err.Error(), "wg-quick") {
			t.Errorf("Check: %v", err)
		}
		r.must(b.Release())
		for _, done := range clients {
			if out := done(); field(out, "dst") != "" || !strings.Contains(out, "direct") {
				t.Error(out)
			}
		}
	})
}

func TestAClientThatIsHeldUpAtTheDeviceFailsAtRelease(t *testing.T) {
	onEach(t, []string{"tun"}, func(t *testing.T, r *rig) {
		b := r.start()
		r.Sh(`nft 'table inet wall { chain in { type filter hook input priority 0; iifname "hmeter*" drop; }; }'`)
		failed := make(chan error, 1)
		go func() {
			_, err := net.DialTimeout("tcp", target4.String(), timeout)
			failed <- err
		}()
		labtest.Eventually(t, "the client to be held up", func() bool { return r.Sh(fmt.Sprint("ss -Htn state syn-sent dport ", echoPort)) != "" })
		labtest.Eventually(t, "the check to fail", func() bool { return b.Check() != nil })
		r.must(b.Release())
		if err := <-failed; !errors.Is(err, syscall.ECONNABORTED) {
			t.Errorf("got %v", err)
		}
		r.expect(false, targets...)
	})
}

func TestStrictReversePathFilter(t *testing.T) {
	onEach(t, fewKinds, func(t *testing.T, r *rig) {
		r.Sh("for f in /proc/sys/net/ipv4/conf/*/rp_filter; do echo 1 >$f; done")
		r.start()
		r.expect(true, targets...)
		r.expect(false, netip.AddrPortFrom(target4.Addr(), otherPort))
	})
}

func TestNoticesAFlush(t *testing.T) {
	onEach(t, kinds, func(t *testing.T, r *rig) {
		b := r.start()
		if r.kind == "nftables" {
			// A firewall that is saved meanwhile must load at the next boot.
			r.Sh("nft list ruleset >/run/saved; unshare --net nft -f /run/saved")
			r.Sh("nft flush ruleset; ! nft delete table inet $(nft list tables | grep -o 'hmeter.*')")
			r.must(b.Check())
			r.expect(true, targets...)
			return
		}
		flushes := []string{"ip6tables -t nat -F", "iptables -t nat -F; iptables -t nat -X"}
		if r.kind == "tun" {
			flushes = []string{"ip -6 rule flush protocol 104", "ip route flush table all proto 104", "ip link del $(ls /sys/class/net | grep hmeter)"}
		}
		for _, flush := range flushes {
			r.Sh(flush)
			if err := b.Check(); err == nil || !strings.Contains(err.Error(), "flushed") && !strings.Contains(err.Error(), "is gone") {
				t.Errorf("%s: %v", flush, err)
			}
			r.must(b.Close())
			b = r.start()
			r.expect(true, targets...)
		}
	})
}

func TestOffline(t *testing.T) {
	onEach(t, fewKinds, func(t *testing.T, r *rig) {
		r.Sh("ip link del eth0")
		b := r.start()
		// An address that is not a target fails at once, as it did before.
		for _, addr := range []netip.Addr{lab.Addr4(9), lab.Addr6(9)} {
			if _, err := net.Dial("tcp", netip.AddrPortFrom(addr, echoPort).String()); !errors.Is(err, syscall.ENETUNREACH) {
				t.Errorf("%s: %v", addr, err)
			}
		}
		r.must(b.Release())
		if _, err := net.Dial("tcp", target6.String()); !errors.Is(err, syscall.ENETUNREACH) {
			t.Errorf("after Release: %v", err)
		}
	})
}

func TestIPv6RoutedNowhere(t *testing.T) {
	onEach(t, []string{"nftables"}, func(t *testing.T, r *rig) {
		b := r.start()
		for _, kind := range []string{"unreachable", "prohibit", "blackhole"} {
			r.Sh("ip -6 route replace " + kind + " default")
			r.must(b.Check())
		}
	})
}

func TestWithoutIPv6(t *testing.T) {
	onEach(t, kinds, func(t *testing.T, r *rig) {
		r.Sh("for f in /proc/sys/net/ipv6/conf/*/disable_ipv6; do echo 1 >$f; done")
		r.start()
		r.expect(true, target4)
	})
}

func TestFirewallRulesForTheClientStillBind(t *testing.T) {
	onEach(t, fewKinds, func(t *testing.T, r *rig) {
		r.start()
		r.Sh(`nft 'table inet wall { chain out { type filter hook output priority 0;
			oifname eth0 tcp dport 7000 meta skuid 1001 reject with tcp reset; oifname eth0 tcp dport 7000 meta skgid 1002 reject with tcp reset; }; }'`)
		for _, dst := range targets {
			for ids, blocked := range map[string]bool{"1001 --regid 5": true, "5 --regid 1002": true, "5 --regid 5": false} {
				out := r.Sh("setpriv --clear-groups --reuid " + ids + " " + visit(dst.Addr().String(), echoPort, ""))
				if field(out, "dst") == "" || strings.Contains(out, "direct") == blocked {
					t.Errorf("%s as %s: %s", dst, ids, out)
				}
			}
		}
	})
}

// filterEgress makes a cgroup whose filter drops what leaves by eth0, if strict.
func (r *rig) filterEgress(name string, strict bool) {
	eth0, err := net.InterfaceByName("eth0")
	r.must(err, os.MkdirAll("/sys/fs/cgroup/"+name+"/below", 0o755))
	barred := int32(-1)
	if strict {
		barred = int32(eth0.Index)
	}
	const ifindex = 40 // in struct __sk_buff
	program, err := ebpf.NewProgram(&ebpf.ProgramSpec{Type: ebpf.CGroupSKB, Instructions: asm.Instructions{
		asm.LoadMem(asm.R2, asm.R1, ifindex, asm.Word),
		asm.Mov.Imm(asm.R0, 0),
		asm.JEq.Imm(asm.R2, barred, "out"),
		asm.Mov.Imm(asm.R0, 1),
		asm.Return().WithSymbol("out"),
	}})
	r.must(err)
	l, err := link.AttachCgroup(link.CgroupOptions{Path: "/sys/fs/cgroup/" + name, Attach: ebpf.AttachCGroupInetEgress, Program: program})
	r.must(err)
	r.t.Cleanup(func() { r.must(l.Close(), program.Close()) })
}

func TestTheClientsCgroupFilterDecides(t *testing.T) {
	onEach(t, fewKinds, func(t *testing.T, r *rig) {
		r.filterEgress("strict", true)
		r.filterEgress("lenient", false)
		r.Sh(`nft 'table inet wall { chain out { type filter hook output priority 0; oifname eth0 tcp dport 7000 meta skuid 1001 reject with tcp reset; }; }'`)
		r.start()
		type attempt struct {
			dst     netip.AddrPort
			group   string
			uid     int
			blocked bool
		}
		attempts := map[attempt]func() string{}
		for _, dst := range targets {
			for _, a := range []attempt{{dst, "strict/below", quickTimeoutUser, true}, {dst, "lenient", 5, false}, {dst, "lenient", 1001, true}} {
				attempts[a] = r.background(fmt.Sprintf("echo $$ >/sys/fs/cgroup/%s/cgroup.procs; setpriv --reuid %d %s",
					a.group, a.uid, visit(dst.Addr().String(), echoPort, "")))
			}
		}
		for a, done := range attempts {
			if out := done(); field(out, "dst") == "" || strings.Contains(out, "direct") == a.blocked {
				t.Errorf("%+v: %s", a, out)
			}
		}
	})
}

func TestNamesWhatIsMissing(t *testing.T) {
	onEach(t, []string{"iptables-nft", "tun"}, func(t *testing.T, r *rig) {
		r.Sh("mount -t tmpfs tmpfs /dev/net; rm $(command -v iptables); rm -f /usr/sbin/iptables")
		want := map[string]string{"iptables-nft": "iptables is not installed", "tun": "no /dev/net/tun"}[r.kind]
		if _, err := r.tryStart(); !errors.Is(err, errors.ErrUnsupported) || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v", err)
		}
	})
}
