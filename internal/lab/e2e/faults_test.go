//go:build linux

package e2e

import (
	"fmt"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/hmeter/hmeter/internal/data/control"
	"github.com/hmeter/hmeter/internal/lab"
	"github.com/hmeter/hmeter/internal/lab/labtest"
)

const database = "/var/lib/hmeter/data/hmeter.db"

func (m *machine) sqlite(query string) string {
	const script = "import sqlite3, sys; print(sqlite3.connect(sys.argv[1], timeout=30).execute(sys.argv[2]).fetchone()[0])"
	return strings.TrimSpace(m.root.must("/usr/bin/python3", "-c", script, database, query))
}

func (m *machine) awaitProblem(code string) {
	m.t.Helper()
	labtest.Eventually(m.t, "status to name the problem "+code, func() bool {
		s := m.status()
		return s.Verdict == control.Inconsistent && slices.ContainsFunc(s.Problems, func(n control.Note) bool { return n.Code == code })
	})
}

func (m *machine) awaitHealth() {
	m.t.Helper()
	labtest.Eventually(m.t, "a healthy status", func() bool { return m.status().Verdict == control.Healthy })
}

func TestRecordsWaitForAFullDisk(t *testing.T) {
	onMachine(t, func(t *testing.T, m *machine) {
		m.Sh("mkdir /var/lib/hmeter; mount -t tmpfs -o size=4m,mode=755 none /var/lib/hmeter")
		m.up()
		m.Sh("head -c 5M /dev/zero >/var/lib/hmeter/filler 2>/dev/null || true")
		m.dev.must(append([]string{"goclient"}, slices.Repeat([]string{messagesURL}, 200)...)...)
		m.awaitProblem("storage")
		m.dev.curl(messagesURL)
		m.Sh("rm /var/lib/hmeter/filler")
		m.awaitHealth()
		m.wantTotal(201)
	})
}

func TestRecordsWaitForALockedDatabase(t *testing.T) {
	onMachine(t, func(t *testing.T, m *machine) {
		m.up()
		locker := m.root.start("/usr/bin/python3", "-uc",
			"import sqlite3, sys; db = sqlite3.connect(sys.argv[1], timeout=30); db.execute('BEGIN IMMEDIATE'); print('ok'); sys.stdin.read()", database)
		locker.line()
		m.dev.curl(messagesURL)
		m.awaitProblem("storage")
		m.dev.curl(messagesURL)
		locker.finish()
		m.awaitHealth()
		m.wantTotal(2)
	})
}

func TestDamagedDatabaseIsSetAside(t *testing.T) {
	onMachine(t, func(t *testing.T, m *machine) {
		m.up()
		m.down()
		m.Sh("yes damage | head -c 65536 >" + database + "; rm -f " + database + "-*")
		m.up()
		m.dev.curl(messagesURL)
		m.wantTotal(1)
		kept := m.Sh("grep -l '^damage' " + filepath.Dir(database) + "/*")
		if !strings.Contains(m.dev.must("hmeter", "status"), strings.TrimSpace(kept)) {
			t.Errorf("status does not name %s", kept)
		}
	})
}

// flood holds up to n connections to a provider's address that say nothing.
func (s shell) flood(n int) *process {
	p := s.start("/usr/bin/python3", "-uc", `import socket, sys
held = [socket.socket() for _ in range(int(sys.argv[2]))]
for s in held: s.connect_ex((sys.argv[1], 443))
print("ok"); sys.stdin.read()`, lab.Addr4(2).String(), fmt.Sprint(n))
	p.line()
	return p
}

func TestFloodFailsNoOtherClient(t *testing.T) {
	onEachBackend(t, func(t *testing.T, m *machine) {
		pid := m.up()
		m.root.must("prlimit", "--pid", fmt.Sprint(pid), "--nofile=400:400")
		stream := m.dev.stalled()
		flood := m.other.flood(sized(300, 900))
		m.dev.curl(messagesURL)
		m.awaitProblem("overloaded")
		labtest.Eventually(t, "diversion to back off", func() bool { return m.dev.curl(messagesURL) == publicIssuer })
		flood.finish()
		labtest.Eventually(t, "diversion to resume", func() bool { return m.dev.curl(messagesURL) == ourIssuer })
		close(m.Latch("hold"))
		if out, code := stream.finish(); code != 0 {
			t.Error(out)
		}
	})
}

func TestOutOfDescriptorsFailsNoClient(t *testing.T) {
	onMachine(t, func(t *testing.T, m *machine) {
		pid := fmt.Sprint(m.up())
		m.root.must("prlimit", "--pid", pid, "--nofile=3:")
		caught := m.dev.start(curlArgs(messagesURL)...) // diverted before the lease lapses
		labtest.Eventually(t, "diversion to back off", func() bool {
			return m.dev.run(curlArgs(messagesURL, "--max-time", "1")...).code == 0
		})
		m.root.must("prlimit", "--pid", pid, "--nofile=4096:")
		if out, code := caught.finish(); code != 0 {
			t.Error(out)
		}
		labtest.Eventually(t, "diversion to resume", func() bool { return m.dev.curl(messagesURL) == ourIssuer })
		m.awaitHealth()
	})
}

func TestResolverThatIsDown(t *testing.T) {
	onMachine(t, func(t *testing.T, m *machine) {
		m.Sh("ip netns exec " + lab.Internet + " nft 'table inet dns { chain in { type filter hook input priority 0; th dport 53 drop; }; }'")
		m.Sh("echo '" + lab.Addr4(6).String() + " team.openai.azure.com' >>/etc/hosts")
		m.up()
		m.dev.curl(messagesURL, "--resolve", "api.anthropic.com:443:"+lab.Addr4(2).String())
		if m.dev.curl("https://team.openai.azure.com/openai/v1/responses") != ourIssuer {
			t.Error("a name in the hosts file was not metered")
		}
		m.Sh("ip netns exec " + lab.Internet + " nft delete table inet dns")
		if m.dev.curl(messagesURL) != ourIssuer {
			t.Error("nothing is metered once the resolver is back")
		}
	})
}

func TestDaemonKeepsFewCapabilities(t *testing.T) {
	onMachine(t, func(t *testing.T, m *machine) {
		const sysModule, sysRawIO, sysBoot, sysTime, mknod = 16, 17, 22, 25, 27
		for line := range strings.Lines(m.Sh(fmt.Sprintf("grep -hE '^Cap(Prm|Bnd)' /proc/%d/task/*/status", m.up()))) {
			var held uint64
			if _, err := fmt.Sscanf(line[len("CapPrm:"):], "%x", &held); err != nil || held&(1<<sysModule|1<<sysRawIO|1<<sysBoot|1<<sysTime|1<<mknod) != 0 {
				t.Fatal(line, err)
			}
		}
	})
}
