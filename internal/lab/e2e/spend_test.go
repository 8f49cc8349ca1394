//go:build linux

package e2e

import (
	"bytes"
	"database/sql"
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/hmeter/hmeter/internal/base/paths"
	"github.com/hmeter/hmeter/internal/lab/labtest"
	"github.com/hmeter/hmeter/store"
)

func (s shell) says(want string, argv ...string) {
	s.t.Helper()
	if got := s.must(argv...); !strings.Contains(got, want) {
		s.t.Errorf("no %q in the output of %v:\n%s", want, argv, got)
	}
}

func TestTheOwnerReadsAndEditsTheSpend(t *testing.T) {
	onMachine(t, func(t *testing.T, m *machine) {
		daemon := m.up()
		shop := m.repo("shop")
		shop.curl(messagesURL)
		id := m.records(1)[0].ID
		shop.says(fmt.Sprintf("shop %[1]s today · %[1]s this month\n", defaultCost), "hmeter", "statusline")

		tail := m.dev.start("hmeter", "tail", "-n", "1")
		first := tail.line()
		shop.curl(messagesURL)
		if second := tail.line(); !strings.Contains(first, store.ShortID(id)) || !strings.Contains(second, defaultCost.String()) || second == first {
			t.Errorf("tail wrote\n%s\n%s", first, second)
		}
		m.kill(tail.Process.Pid, syscall.SIGINT)
		if out, code := tail.finish(); code != 0 {
			t.Errorf("tail ended with %d: %s", code, out)
		}

		retag := []string{"hmeter", "retag", "--since", "1h", "--yes", "--to"}
		m.dev.says(`Moved 2 records to "acme"`, append(retag, "acme")...)
		m.other.refused(1, []string{"permission denied"}, "hmeter", "report")
		m.kill(daemon, syscall.SIGKILL)
		m.awaitExit(daemon)
		m.dev.says("acme", "hmeter", "report")
		shop.says("capture off", "hmeter", "statusline")
		m.dev.refused(1, []string{"sudo"}, append(retag, "beta")...)
		m.sudo().says("Moved 2 records", append(retag, "beta")...)
		m.dev.says("beta", "hmeter", "report")
	})
}

func TestTopOnATerminal(t *testing.T) {
	onMachine(t, func(t *testing.T, m *machine) {
		m.up()
		tmux := func(args ...string) string {
			return m.dev.must(append([]string{"tmux", "-u", "-L", "top"}, args...)...)
		}
		shows := func(text string) {
			t.Helper()
			labtest.Eventually(t, text, func() bool { return strings.Contains(tmux("capture-pane", "-p"), text) })
		}
		tmux("new-session", "-d", "-x", "100", "-y", "30", `hmeter top; echo "ended with $?"; read -r _`)
		defer tmux("kill-server")
		shows("No model calls in the last hour")
		m.repo("shop").curl(messagesURL)
		shows("last hour " + defaultCost.String())
		shows("shop")
		tmux("send-keys", "q")
		shows("ended with 0")
	})
}

func TestRetentionDeletesOldRecords(t *testing.T) {
	onMachine(t, func(t *testing.T, m *machine) {
		var lines string
		for _, days := range []int{29, 32} {
			line, err := json.Marshal(store.Record{
				ID: fmt.Sprint("aged-", days), Time: time.Now().AddDate(0, 0, -days), Usage: store.Reported, Billing: store.API, Via: store.ViaTLS,
			})
			if err != nil {
				t.Fatal(err)
			}
			lines += string(line) + "\n"
		}
		m.root.write("/root/old.jsonl", lines)
		m.root.must("hmeter", "import", "/root/old.jsonl")
		m.configure("[store]\nretention = '30d'\n")
		m.up()
		labtest.Eventually(t, "the pruning", func() bool { return len(m.exported()) < 2 })
		if kept := m.records(1)[0]; kept.ID != "aged-29" {
			t.Errorf("it kept %+v", kept)
		}
	})
}

func TestTrafficFlowsWhileTheDatabaseFails(t *testing.T) {
	onMachine(t, func(t *testing.T, m *machine) {
		m.up()
		path := paths.Default().DB()
		db, err := sql.Open("sqlite3", path+"?_txlock=exclusive")
		if err != nil {
			t.Fatal(err)
		}
		lock, err := db.Begin()
		if err != nil {
			t.Fatal(err)
		}
		m.dev.curl(messagesURL)
		labtest.Eventually(t, "status to tell", func() bool { return strings.Contains(m.dev.run("hmeter", "status").stdout, "locked") })
		if err := errors.Join(lock.Rollback(), db.Close()); err != nil {
			t.Fatal(err)
		}
		m.records(1)
		m.down()

		garbage := bytes.Repeat([]byte("garbage!"), 1024)
		if err := os.WriteFile(path, garbage, 0o644); err != nil {
			t.Fatal(err)
		}
		m.dev.refused(1, []string{"damaged", "sudo hmeter up"}, "hmeter", "report")
		m.up()
		m.dev.curl(messagesURL)
		m.records(1)
		aside := store.NewReader(path).SetAside()
		if len(aside) != 1 {
			t.Fatalf("set aside: %v", aside)
		}
		if kept, err := os.ReadFile(aside[0]); !bytes.Equal(kept, garbage) {
			t.Errorf("the damaged file was changed (%v)", err)
		}
		m.dev.says(aside[0], "hmeter", "report")
		if status := m.dev.run("hmeter", "status"); !strings.Contains(status.stdout, aside[0]) {
			t.Error(status)
		}
	})
}
