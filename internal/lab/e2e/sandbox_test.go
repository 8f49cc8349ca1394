//go:build linux

package e2e

import (
	"errors"
	"fmt"
	"net/http"
	"os"
	"strings"
	"testing"

	cilium "github.com/cilium/ebpf"
	"github.com/cilium/ebpf/asm"
	"github.com/cilium/ebpf/link"

	"github.com/hmeter/hmeter/internal/lab"
	"github.com/hmeter/hmeter/internal/lab/labtest"
)

func TestFirewalledUserStaysBlocked(t *testing.T) {
	onEachBackend(t, func(t *testing.T, m *machine) {
		for _, match := range []string{"skuid", "skgid"} {
			m.Sh(fmt.Sprintf(`nft -f - <<END
				table inet wall
				delete table inet wall
				table inet wall { chain out { type filter hook output priority 0; meta %s %d oifname "eth0" tcp dport 443 reject with tcp reset; }; }
END`, match, m.other.uid))
			m.up()
			calls := m.Calls()
			for _, family := range families {
				if r := m.other.run(curlArgs(messagesURL, family)...); r.code == 0 || m.Calls() > calls {
					t.Errorf("%s: %v", match, r)
				}
			}
			m.dev.curl(messagesURL)
		}
		m.records(2)
	})
}

// filterEgress makes a cgroup that drops TCP to a range of IPv4 addresses and to
// IPv6 with that first byte, as systemd's IPAddressDeny would.
func filterEgress(t *testing.T, name string, firstByte4, firstByte6 int32) string {
	dir := "/sys/fs/cgroup/" + name
	errDir := os.Mkdir(dir, 0o755)
	program, err := cilium.NewProgram(&cilium.ProgramSpec{Type: cilium.CGroupSKB, License: "MIT", Instructions: asm.Instructions{
		asm.Mov.Imm(asm.R2, 0),
		asm.Mov.Reg(asm.R3, asm.RFP), asm.Add.Imm(asm.R3, -32),
		asm.Mov.Imm(asm.R4, 25),
		asm.FnSkbLoadBytes.Call(),
		asm.Mov.Imm(asm.R0, 1),
		asm.LoadMem(asm.R1, asm.RFP, -32, asm.Byte), asm.RSh.Imm(asm.R1, 4),
		asm.JEq.Imm(asm.R1, 6, "six"),
		asm.LoadMem(asm.R1, asm.RFP, -32+9, asm.Byte), asm.JNE.Imm(asm.R1, 6, "end"),
		asm.LoadMem(asm.R1, asm.RFP, -32+16, asm.Byte), asm.JEq.Imm(asm.R1, firstByte4, "drop"),
		asm.Return(),
		asm.LoadMem(asm.R1, asm.RFP, -32+6, asm.Byte).WithSymbol("six"), asm.JNE.Imm(asm.R1, 6, "end"),
		asm.LoadMem(asm.R1, asm.RFP, -32+24, asm.Byte), asm.JNE.Imm(asm.R1, firstByte6, "end"),
		asm.Mov.Imm(asm.R0, 0).WithSymbol("drop"),
		asm.Return().WithSymbol("end"),
	}})
	if err := errors.Join(errDir, err); err != nil {
		t.Fatal(err)
	}
	defer program.Close()
	l, err := link.AttachCgroup(link.CgroupOptions{Path: dir, Attach: cilium.AttachCGroupInetEgress, Program: program})
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { l.Close() })
	return dir
}

func TestCgroupFilterStillDecides(t *testing.T) {
	onEachBackend(t, func(t *testing.T, m *machine) {
		call := func(cgroup, family, seconds string) result {
			enter := []string{"sh", "-c", `mkdir -p "$0/inner"; echo $$ >"$0/inner/cgroup.procs"; exec "$@"`, cgroup}
			return m.root.run(append(enter, curlArgs(messagesURL, family, "--max-time", seconds)...)...)
		}
		noInternet, allowed := filterEgress(t, "closed", 198, 0x20), filterEgress(t, "open", 10, 0xfd)
		if m.backend == "ebpf" { // which also spares a filter that forbids loopback
			allowed = filterEgress(t, "no-loopback", 127, 0)
		}
		m.up()
		for _, family := range families {
			if r := call(noInternet, family, "1.5"); r.code == 0 || m.Conns() > 0 {
				t.Errorf("a way out of the filter: %v", r)
			}
		}
		for _, family := range families {
			if r := call(allowed, family, "40"); r.code != 0 {
				t.Errorf("the filter allows this: %v", r)
			}
		}
		labtest.Eventually(t, "a record or a gap", func() bool { return len(m.exported())+len(m.gaps(0)) >= 2 })
	})
}

func TestDeadAddressesDoNotBreakAClient(t *testing.T) {
	onEachBackend(t, func(t *testing.T, m *machine) {
		m.SetAddrs("api.openai.com", lab.Addr4(7), lab.Addr4(8))
		m.up()
		m.Sh("ip netns exec " + lab.Internet + ` nft 'table inet dead { chain in { type filter hook input priority 0;
			meta nfproto ipv6 meta l4proto tcp drop; ip daddr ` + lab.Addr4(7).String() + ` reject with tcp reset; }; }'`)
		for _, breakage := range []string{"true", "ip -6 route del default"} {
			m.Sh(breakage)
			m.dev.curl(messagesURL)
			m.dev.curl("https://shop.example.test/v1/messages")
			if out := m.dev.must("goclient", messagesURL); !strings.Contains(out, ourIssuer) {
				t.Error(out)
			}
		}
		m.dev.curl("https://api.openai.com/v1/responses")
		m.records(5)
	})
}

func TestSourceAddressIsKept(t *testing.T) {
	onEachBackend(t, func(t *testing.T, m *machine) {
		m.Mux.HandleFunc("/peer", func(w http.ResponseWriter, r *http.Request) { fmt.Fprint(w, r.RemoteAddr) })
		m.Sh("ip addr add 192.0.2.77/24 dev eth0")
		m.up()
		if peer := m.dev.must("curl", "-sS", "-4", "--interface", "192.0.2.77", "https://api.anthropic.com/peer"); !strings.HasPrefix(peer, "192.0.2.77:") {
			t.Errorf("the provider saw %s", peer)
		}
	})
}
