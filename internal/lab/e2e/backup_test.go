//go:build linux

package e2e

import (
	"os"
	"strings"
	"testing"
)

func TestBackupAndRestore(t *testing.T) {
	onMachine(t, func(t *testing.T, m *machine) {
		const file = "/home/dev/hmeter.backup"
		m.up("--record")
		m.repo("shop").curl(messagesURL)
		m.dev.must("hmeter", "budget", "set", "0.0001", "--project", "shop", "--block")
		id := m.records(1)[0].ID
		state := func() string {
			return m.dev.sh("hmeter export --format jsonl --project shop; hmeter show " + id + "; hmeter budget list --json | grep -c shop")
		}
		before := state()
		m.dev.must("hmeter", "backup", file)
		m.Sh("test $(stat -c %a%U " + file + ") = 600dev; ! zgrep -q 'PRIVATE KEY' " + file)
		m.other.refused(1, []string{"permission denied"}, "hmeter", "backup", "/home/other/stolen")
		m.Sh("install -m 644 " + file + " /run/public.backup")
		m.other.refused(1, []string{"another user"}, "hmeter", "restore", "/run/public.backup")

		// On a fresh machine with hmeter down.
		m.sudo().must("hmeter", "uninstall", "--purge")
		m.dev.refused(1, []string{"sudo"}, "hmeter", "restore", file)
		m.sudo().sh("umask 077; hmeter restore " + file)
		if after := state(); after != before {
			t.Errorf("before:\n%s\nafter:\n%s", before, after)
		}

		// With hmeter up, by the owner, and from a pipe. The budget holds at once.
		m.sudo().must("hmeter", "uninstall", "--purge")
		m.up()
		m.dev.curl(messagesURL)
		m.dev.sh("cat " + file + " | hmeter restore -")
		m.records(2)
		if after := state(); after != before {
			t.Errorf("before:\n%s\nafter:\n%s", before, after)
		}
		if r := m.dev.in("/home/dev/shop").run(curlArgs(messagesURL)...); !strings.Contains(r.stdout, "hmeter blocked this call") {
			t.Error(r)
		}
	})
}

func TestTheOwnerReadsAPlainCopy(t *testing.T) {
	onMachine(t, func(t *testing.T, m *machine) {
		m.up()
		m.dev.curl(messagesURL)
		m.records(1)
		// This copy has the record in its log alone.
		m.Sh("mkdir /run/copy; cp /var/lib/hmeter/data/hmeter.db /var/lib/hmeter/data/hmeter.db-wal /run/copy; test -s /run/copy/hmeter.db-wal")
		m.down()
		m.Sh("cd /var/lib/hmeter/data; rm *; cp /run/copy/* .")
		m.records(1)
		m.Sh("chmod 600 /var/lib/hmeter/data/*")
		m.up()
		m.records(1)
	})
}

func TestStatusTellsOfLostBudgets(t *testing.T) {
	onMachine(t, func(t *testing.T, m *machine) {
		m.up()
		m.dev.must("hmeter", "budget", "set", "5")
		m.down()
		if err := os.WriteFile("/var/lib/hmeter/data/hmeter.db", []byte(strings.Repeat("garbage!", 1024)), 0o644); err != nil {
			t.Fatal(err)
		}
		m.up()
		if status := m.dev.run("hmeter", "status"); !strings.Contains(status.stdout, "budgets may have been lost") {
			t.Error(status)
		}
	})
}
