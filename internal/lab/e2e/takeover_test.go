//go:build linux

package e2e

import (
	"slices"
	"strings"
	"testing"

	"github.com/hmeter/hmeter/internal/base/paths"
	"github.com/hmeter/hmeter/internal/lab"
	"github.com/hmeter/hmeter/internal/lab/labtest"
	"github.com/hmeter/hmeter/store"
)

// A lingering client keeps one HTTP/2 connection, and so its daemon, busy.
type lingering struct {
	*machine
	client *process
	first  int // the daemon
}

func (m *machine) linger(flags ...string) lingering {
	l := lingering{machine: m, first: m.up(flags...)}
	l.client = m.repo("shop").with("OWN_ROOTS=/var/lib/hmeter/ca/bundle.pem", "NODE_EXTRA_CA_CERTS=/var/lib/hmeter/ca/ca.pem").start("node", "-e", overlapJS)
	l.client.tell(lab.Script{Stall: "hold"}.String())
	l.client.says("sent")
	l.client.says("started")
	return l
}

// call reports whether a call on that connection got its answer.
func (l lingering) call() bool {
	l.client.tell("{}")
	for {
		if line := l.client.line(); line == "ok" || line == "error" {
			return line == "ok"
		}
	}
}

// until makes calls until the record of one is as wanted.
func (l lingering) until(what string, ok func(store.Record) bool) {
	l.t.Helper()
	labtest.Eventually(l.t, what, func() bool {
		before := len(l.exported())
		l.call()
		return ok(l.records(before + 1)[before])
	})
}

func TestBudgetsHoldOnTheConnectionsOfAnEarlierDaemon(t *testing.T) {
	onMachine(t, func(t *testing.T, m *machine) {
		l := m.linger()
		m.configure("# changed")
		m.up()
		m.dev.must("hmeter", "budget", "set", "0.01", "--block")
		labtest.Eventually(t, "the block", func() bool { return !l.call() })
		m.dev.must("hmeter", "budget", "remove")
		labtest.Eventually(t, "the block to be lifted", l.call)
		m.dev.must("hmeter", "budget", "set", "0.01", "--block")
		labtest.Eventually(t, "the second block", func() bool { return !l.call() })
		m.dev.must("hmeter", "down")
		m.dev.says("not enforced", "hmeter", "budget", "list")
		labtest.Eventually(t, "down to lift the block", l.call)
		close(m.Latch("hold"))
		l.client.says("ok")
	})
}

func TestTheConfigHoldsOnTheConnectionsOfAnEarlierDaemon(t *testing.T) {
	onMachine(t, func(t *testing.T, m *machine) {
		recorded := func(r store.Record) bool { return strings.Contains(m.dev.run("hmeter", "show", r.ID).stdout, "ping") }
		l := m.linger("--record")
		l.until("a recorded call", recorded)
		m.configure("[[project]]\npath = '/home/dev/shop'\nname = 'renamed'\n[[price]]\nprovider = 'anthropic'\ndiscount = 100\n" +
			"[[hook]]\ncommand = 'cat >>/home/dev/hooked'\n")
		m.up("--backend", "auto")
		l.until("the new settings", func(r store.Record) bool { return r.Project == "renamed" && *r.Cost == 0 && !recorded(r) })
		labtest.Eventually(t, "the new hook", func() bool { return strings.Contains(m.dev.run("cat", "hooked").stdout, "renamed") })

		m.dev.must("hmeter", "attach", "--pid", l.client.pid(), "--project", "by-hand", "--record")
		l.until("the attachment", func(r store.Record) bool { return r.Project == "by-hand" && recorded(r) })
		m.dev.must("hmeter", "detach", "--pid", l.client.pid())
		l.until("the detachment", func(r store.Record) bool { return r.Project == "renamed" && !recorded(r) })

		m.configure("[[route]]\nhost = 'api.anthropic.com'\nvia = 'pass'\n")
		m.up()
		labtest.Eventually(t, "the gap", func() bool {
			return slices.ContainsFunc(m.gaps(0), func(g store.Gap) bool { return g.Reason == "forced route" })
		})
		before := len(m.exported())
		if !l.call() || !slices.Contains(m.status().Draining, l.first) {
			t.Error("the call failed, or the first daemon is gone")
		}
		close(m.Latch("hold"))
		l.client.says("ok")
		m.awaitExit(l.first)
		m.records(before + 1) // the stream that was in flight
	})
}

func TestANewBudgetHoldsOnATappedSocketOfAnEarlierDaemon(t *testing.T) {
	onMachine(t, func(t *testing.T, m *machine) {
		m.serveTurns()
		m.configure("[[route]]\nexe = 'goclient'\nvia = 'tap'\n")
		m.up()
		client := m.dev.start("goclient")
		client.ask(socketURL)
		m.up("--record")
		m.dev.must("hmeter", "budget", "set", "0.01", "--block")
		labtest.Eventually(t, "the block", func() bool {
			client.tell(socketURL)
			return strings.HasPrefix(client.line(), "error")
		})
	})
}

func TestACapCountsTheCallsOfBothDaemons(t *testing.T) {
	onMachine(t, func(t *testing.T, m *machine) {
		m.up()
		// Its first child stays with the first daemon, and the later ones do not.
		script := `goclient lab='` + lab.Script{Stall: "hold"}.String() + `' ` + messagesURL + `; while read line; do goclient ` + messagesURL + `; done`
		run := m.dev.start("hmeter", "run", "--max-cost", twoCalls, "--", "sh", "-c", script)
		run.line()
		labtest.Eventually(t, "the call to begin", func() bool { return m.Calls() == 1 })
		m.configure("# changed")
		m.up()
		run.line() // that capture went down
		labtest.Eventually(t, "the run to attach again", func() bool { return len(m.status().Attached) == 1 })
		close(m.Latch("hold"))
		run.line()
		m.records(1)
		run.ask("the second call")
		run.wantBlocked("--max-cost")
	})
}

func TestABudgetHoldsAfterASalvage(t *testing.T) {
	onMachine(t, func(t *testing.T, m *machine) {
		m.up()
		m.dev.curl(messagesURL)
		m.dev.must("hmeter", "budget", "set", "0.01", "--block")
		m.down()
		m.Sh("dd if=/dev/urandom of=" + paths.Default().DB() + " bs=4096 count=1 conv=notrunc seek=$((" + m.sqlite("SELECT rootpage FROM sqlite_master WHERE name = 'records_time'") + " - 1))")
		m.up()
		labtest.Eventually(t, "the salvage", func() bool { return strings.Contains(m.dev.must("hmeter", "status"), "set aside") })
		labtest.Eventually(t, "the block", func() bool { return strings.Contains(m.dev.must(curlArgs(messagesURL)...), "hmeter blocked") })
		m.dev.says("BLOCKING", "hmeter", "budget", "list")
	})
}
