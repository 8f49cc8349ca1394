//go:build linux

package e2e

import (
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/hmeter/hmeter/internal/capture/divert/diverttest"
	"github.com/hmeter/hmeter/internal/data/control"
	"github.com/hmeter/hmeter/internal/lab/labtest"
)

// wantMetered makes a call in each family, which must be decrypted.
func (m *machine) wantMetered() {
	m.t.Helper()
	for _, family := range families {
		if issuer := m.dev.curl(messagesURL, family); issuer != ourIssuer {
			m.t.Errorf("%s: shown a certificate of %q", family, issuer)
		}
	}
}

func TestConnectionsOpenBeforeUpSurvive(t *testing.T) {
	onEachBackend(t, func(t *testing.T, m *machine) {
		streams := []*process{m.dev.stalled("-4"), m.dev.stalled("-6")}
		idle := m.dev.start("goclient")
		idle.ask(messagesURL)
		m.up()
		close(m.Latch("hold"))
		for _, curl := range streams {
			if out, code := curl.finish(); code != 0 || !strings.Contains(out, "message_stop") {
				t.Errorf("exit %d: %s", code, out)
			}
		}
		if answer := idle.ask(messagesURL); !strings.Contains(answer, publicIssuer) || m.Conns() != 3 {
			t.Errorf("the idle connection was replaced: %s", answer)
		}
	})
}

func TestRelayedClientsOfAKilledDaemonDoNotHang(t *testing.T) {
	onEachBackend(t, func(t *testing.T, m *machine) {
		pid := m.up()
		streams := []*process{m.dev.stalled("-4"), m.dev.stalled("-6")}
		m.kill(pid, syscall.SIGKILL)
		for _, curl := range streams {
			const timedOut = 28
			if out, code := curl.finish(); code == 0 || code == timedOut {
				t.Errorf("exit %d: %s", code, out)
			}
		}
	})
}

// leftovers adds to networking what only the iptables command shows, and the
// processes that hmeter might leave.
func (m *machine) leftovers() string {
	return m.networking() + m.Sh(`iptables-legacy-save | grep HMETER || true; ip6tables-legacy-save | grep HMETER || true
		pgrep -a -f '^([^ ]*/)?hmeter ' || true`)
}

// bpfPrograms returns the ids of those that are attached to the lab's cgroup.
func (m *machine) bpfPrograms() []string {
	return strings.Fields(m.Sh(`bpftool cgroup show /sys/fs/cgroup | awk '$1 ~ /^[0-9]+$/ { print $1 }'`))
}

func TestRoundsOfUpAndDownLeaveNothing(t *testing.T) {
	onMachine(t, func(t *testing.T, m *machine) {
		// The legacy command leaves no empty table for nft to list.
		m.Sh(`for c in iptables ip6tables; do for s in "" -save -restore; do ln -sf xtables-legacy-multi /usr/sbin/$c$s; done; done`)
		found := m.leftovers()
		sweep := func() {
			m.sudo().must("hmeter", "down")
			var left string
			defer func() {
				if left != found {
					t.Logf("found:\n%s\nleft:\n%s", found, left)
				}
			}()
			labtest.Eventually(t, "the machine to be as it was found", func() bool { left = m.leftovers(); return left == found })
		}
		random := rand.New(rand.NewPCG(5, 50))
		kinds := []string{"ebpf", "iptables", "iptables-command", "tun"}
		endings := []string{"down", "down --now", "kill", "kill with its watchdog", "freeze and kill", "kill while starting"}
		var programs []string
		for round := range sized(5, 50) {
			kind, ending := kinds[random.IntN(len(kinds))], endings[random.IntN(len(endings))]
			if round < len(kinds) { // even a short run has every backend, and the worst ending
				kind, ending = kinds[round], []string{"freeze and kill", "kill", endings[3], endings[3]}[round]
			}
			t.Logf("round %d: %s, %s", round, kind, ending)
			sudo := m.sudo()
			backend, command := strings.CutSuffix(kind, "-command")
			if command {
				sudo = sudo.with("HMETER_NO_NFTABLES=1")
			}
			if ending == "kill while starting" {
				daemon := sudo.start("hmeter", "up", "--foreground", "--backend", backend)
				time.Sleep(time.Duration(random.IntN(400)) * time.Millisecond)
				m.kill(daemon.Process.Pid, syscall.SIGKILL)
				daemon.finish()
				continue
			}
			sudo.must("hmeter", "up", "--backend", backend)
			pid := m.status().PID
			m.wantMetered()
			programs = append(programs, m.bpfPrograms()...)
			switch ending {
			case "down", "down --now":
				m.dev.sh("hmeter " + ending)
			case "kill with its watchdog":
				m.kill(pid, syscall.SIGSTOP) // or it would start another
				m.Sh(fmt.Sprintf("for child in $(pgrep -P %d); do kill -9 $child; done", pid))
				fallthrough
			case "freeze and kill":
				m.kill(pid, syscall.SIGSTOP)
				fallthrough
			default:
				m.kill(pid, syscall.SIGKILL)
			}
			m.awaitExit(pid)
			if ending == "kill with its watchdog" && (round < len(kinds) || random.IntN(2) == 0) {
				sweep() // otherwise the next up does
			}
		}
		sweep()
		for _, id := range programs {
			labtest.Eventually(t, "BPF program "+id+" to be freed", func() bool { return m.root.run("bpftool", "prog", "show", "id", id).code != 0 })
		}
		if len(programs) == 0 || m.dev.curl(messagesURL) != publicIssuer {
			t.Errorf("%d BPF programs were seen, or a call is still diverted", len(programs))
		}
	})
}

func TestAutoTakesTheFirstBackendThatWorks(t *testing.T) {
	onMachine(t, func(t *testing.T, m *machine) {
		skips := func(backend string, causes ...string) {
			t.Helper()
			m.up()
			s := m.status()
			for _, cause := range causes {
				if s.Backend != backend || !slices.ContainsFunc(s.Notes, func(n control.Note) bool { return strings.Contains(n.Text, cause) }) {
					t.Errorf("want %s, and a note of %q: %+v", backend, cause, s)
				}
			}
			m.wantMetered()
			m.down()
		}
		m.Sh("mount -t tmpfs none /sys/kernel/btf")
		skips("iptables", "skipped ebpf")
		m.Sh(`nft 'table inet wall { chain out { type filter hook output priority 0; ct status dnat reject with tcp reset; }; }'`)
		skips("tun", "skipped ebpf", "skipped iptables: another firewall rule drops")
		m.Sh(`nft 'add chain inet wall in { type filter hook input priority 0; }; add rule inet wall in iifname "hmeter*" drop'`)
		m.sudo().refused(1, []string{"no backend works", "tun: an input firewall drops"}, "hmeter", "up")
	})
}

// A busy machine has a default-drop firewall, Docker's NAT and strict reverse
// path filtering. A full-tunnel VPN comes later, and then a flush.
func TestBesideOtherNetworking(t *testing.T) {
	onEachBackend(t, func(t *testing.T, m *machine) {
		m.Sh(`for f in /proc/sys/net/ipv4/conf/*/rp_filter; do echo 1 >$f; done
			nft 'table inet wall { chain in { type filter hook input priority 0; policy drop;
				iif lo accept; ct state established,related accept; meta l4proto ipv6-icmp accept; }; }'
			iptables -t nat -N DOCKER; iptables -t nat -A OUTPUT ! -d 127.0.0.0/8 -m addrtype --dst-type LOCAL -j DOCKER
			iptables -t nat -A POSTROUTING -s 172.17.0.0/16 ! -o docker0 -j MASQUERADE`)
		if m.backend == "tun" {
			m.sudo().refused(1, []string{"an input firewall", `iifname "hmeter*"`}, "hmeter", "up", "--backend", "tun")
			m.Sh(`nft 'add rule inet wall in iifname "hmeter*" accept'`)
		}
		pid := m.up()
		m.wantMetered()
		if m.dev.curl("https://api.anthropic.com:8443/v1/messages") != publicIssuer {
			t.Error("another port of a diverted address was decrypted")
		}
		m.records(2)

		for _, change := range []string{diverttest.WireGuard(443), "nft flush ruleset; ip rule flush protocol 104; ip -6 rule flush protocol 104"} {
			m.Sh(change)
			for _, family := range families {
				labtest.Eventually(t, "calls to be metered again", func() bool { return m.dev.curl(messagesURL, family) == ourIssuer })
			}
		}
		if s := m.status(); s.PID != pid || s.Backend != m.backend {
			t.Errorf("the daemon was replaced: %+v", s)
		}
	})
}
