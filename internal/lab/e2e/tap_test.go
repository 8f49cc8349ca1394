//go:build linux

package e2e

import (
	_ "embed"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"syscall"
	"testing"

	"github.com/hmeter/hmeter/internal/lab"
	"github.com/hmeter/hmeter/internal/lab/labtest"
	"github.com/hmeter/hmeter/store"
)

//go:embed testdata/tapped.js
var tappedJS string

// tappedPy takes the same lines as tappedJS, but for the padding.
const tappedPy = `
import http.client, ssl, sys
conn = http.client.HTTPSConnection("api.anthropic.com", context=ssl.create_default_context(cafile="` + lab.RootFile + `"))
for line in sys.stdin:
    if words := line.split():
        conn.request("POST", "/v1/messages", '` + messageBody + `', {"x-lab": "".join(words[1:])})
    print("ok" if not words or b"pong" in conn.getresponse().read() else "error", flush=True)
`

// tappedNode starts a Node that knows the stand-in's root, and not hmeter's.
func (s shell) tappedNode() *process {
	return s.with("OWN_ROOTS="+lab.RootFile).start("node", "-e", tappedJS)
}

func (s shell) tappedPython() *process { return s.start("/usr/bin/python3", "-c", tappedPy) }

// stall begins a call whose answer waits for the latch of that name.
func (p *process) stall(latch string) {
	p.t.Helper()
	p.tell(messagesURL + " " + lab.Script{Stall: latch}.String())
	p.says("started")
}

func (p *process) says(want string) {
	p.t.Helper()
	if got := p.line(); got != want {
		p.t.Fatalf("got %q, want %q", got, want)
	}
}

// wantVia checks that there are these default calls, and no others.
func (m *machine) wantVia(project string, vias ...store.Via) {
	m.t.Helper()
	for i, r := range m.records(len(vias)) {
		m.wantDefault(r, project)
		if r.Via != vias[i] {
			m.t.Errorf("call %d came via %s, want %s", i, r.Via, vias[i])
		}
	}
}

// descriptors counts a process's descriptors of one kind.
func descriptors(pid int, kind string) (n int) {
	all, _ := filepath.Glob(fmt.Sprintf("/proc/%d/fd/*", pid))
	for _, fd := range all {
		if to, _ := os.Readlink(fd); strings.Contains(to, kind) {
			n++
		}
	}
	return n
}

func TestTapMetersAFirstCall(t *testing.T) {
	onEachBackend(t, func(t *testing.T, m *machine) {
		m.up()
		node := m.repo("shop").tappedNode()
		node.ask(messagesURL, "https://unrelated.example/v1/messages", messagesURL)
		node.finish()
		m.wantVia("shop", store.ViaTap, store.ViaTap)
		if gaps := m.gaps(0); len(gaps) > 0 {
			t.Errorf("gaps: %+v", gaps)
		}
	})
}

func TestTapAttachesToOpenConnections(t *testing.T) {
	onMachine(t, func(t *testing.T, m *machine) {
		shop := m.repo("shop")
		golang := shop.start("goclient")
		golang.ask("http=1")
		clients := []*process{shop.tappedNode(), shop.tappedPython(), golang}
		for _, p := range clients {
			p.ask(messagesURL)
		}
		m.up()
		conns := m.Conns()
		for _, p := range clients {
			m.dev.must("hmeter", "attach", "--pid", p.pid())
			p.ask(messagesURL)
		}
		if m.Conns() != conns {
			t.Error("a client had to connect again")
		}
		golang.ask("close", messagesURL)
		m.wantVia("shop", store.ViaTap, store.ViaTap, store.ViaTap, store.ViaTap)

		m.dev.must("hmeter", "detach", "--pid", clients[0].pid())
		clients[0].ask(messagesURL)
		m.records(4)
	})
}

func TestTapLeavesRelayedCallsAlone(t *testing.T) {
	onMachine(t, func(_ *testing.T, m *machine) {
		m.up()
		m.down()
		// It trusts the CA, and has a connection that is older than capture.
		golang := m.repo("shop").start("goclient")
		golang.ask("http=1", messagesURL)
		m.up()
		const second = "https://api.openai.com/v1/messages"
		golang.ask(second)
		m.dev.must("hmeter", "attach", "--pid", golang.pid())
		golang.ask(second, messagesURL)
		for i, r := range m.records(3) {
			if want := []store.Via{store.ViaTLS, store.ViaTLS, store.ViaTap}[i]; r.Via != want {
				m.t.Errorf("call %d came via %s, want %s", i, r.Via, want)
			}
		}
	})
}

func TestTapAcrossARestart(t *testing.T) {
	onMachine(t, func(_ *testing.T, m *machine) {
		shop := m.repo("shop")
		joined, spliced := shop.tappedNode(), shop.tappedNode()
		joined.ask(messagesURL)
		old := m.up()
		m.dev.must("hmeter", "attach", "--pid", joined.pid())
		joined.stall("first")
		spliced.stall("first")
		m.dev.must("hmeter", "down")
		m.up()
		for _, p := range []*process{joined, spliced} {
			m.dev.must("hmeter", "attach", "--pid", p.pid())
		}
		// This call follows at once, through the old daemon and under both taps.
		spliced.tell(messagesURL)
		close(m.Latch("first"))
		joined.says("ok")
		spliced.says("ok")
		spliced.says("ok")
		m.awaitExit(old)
		joined.ask(messagesURL)
		m.wantVia("shop", store.ViaTap, store.ViaTap, store.ViaTap, store.ViaTap)
	})
}

func TestTappedProcessOutlivesTheDaemon(t *testing.T) {
	onMachine(t, func(_ *testing.T, m *machine) {
		node := m.dev.tappedNode()
		node.ask(messagesURL)
		daemon := m.up()
		m.dev.must("hmeter", "attach", "--pid", node.pid())
		m.kill(daemon, syscall.SIGSTOP)
		node.ask(messagesURL)
		node.stall("latch")
		m.kill(daemon, syscall.SIGKILL)
		m.awaitExit(daemon)
		close(m.Latch("latch"))
		node.says("ok")
		node.ask(messagesURL)
	})
}

func TestTapLossIsAGap(t *testing.T) {
	onMachine(t, func(t *testing.T, m *machine) {
		node := m.dev.tappedNode()
		node.ask(messagesURL)
		daemon := m.up()
		m.dev.must("hmeter", "attach", "--pid", node.pid())
		m.kill(daemon, syscall.SIGSTOP)
		node.ask(messagesURL + " {} 9000000")
		m.kill(daemon, syscall.SIGCONT)
		if r := m.records(1)[0]; r.Usage != store.Missing || r.Cost != nil {
			t.Errorf("got %+v", r)
		}
		labtest.Eventually(t, "the gap", func() bool { return strings.Contains(fmt.Sprint(m.gaps(1)), "tap lost data") })
	})
}

func TestTapTurnedOff(t *testing.T) {
	onMachine(t, func(t *testing.T, m *machine) {
		m.configure("[tap]\nenabled = false\n")
		m.up()
		m.dev.tappedNode().ask(messagesURL)
		if gap := m.gaps(1)[0]; !strings.Contains(gap.Detail, "turned off") {
			t.Errorf("got %+v", gap)
		}
		m.records(0)
	})
}

func TestTapShortLivedProcesses(t *testing.T) { tapShortLived(t, sized(20, 200)) }

func tapShortLived(t *testing.T, processes int) {
	onMachine(t, func(t *testing.T, m *machine) {
		daemon := m.up()
		shop := m.repo("shop").with("OWN_ROOTS=" + lab.RootFile)
		links, pidfds := descriptors(daemon, "bpf_link"), descriptors(daemon, "pidfd")
		var all sync.WaitGroup
		slots := make(chan struct{}, 20)
		for range processes {
			slots <- struct{}{}
			all.Go(func() {
				defer func() { <-slots }()
				cmd := shop.command("node", "-e", tappedJS)
				cmd.Stdin = strings.NewReader(messagesURL)
				if out, err := cmd.CombinedOutput(); string(out) != "ok\n" {
					t.Errorf("%v: %s", err, out)
				}
			})
		}
		all.Wait()
		for _, r := range m.records(processes) {
			m.wantDefault(r, "shop")
		}
		labtest.Eventually(t, "the probes to go", func() bool {
			return descriptors(daemon, "bpf_link") == links && descriptors(daemon, "pidfd") == pidfds &&
				descriptors(daemon, "perf_event")+descriptors(daemon, "/node") == 0
		})
		t.Log(m.Sh(fmt.Sprintf("grep -E 'VmRSS|VmHWM|Rss' /proc/%d/status", daemon)))
	})
}
