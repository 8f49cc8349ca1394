package hook

import (
	"encoding/json"
	"fmt"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/hmeter/hmeter/internal/data/config"
	"github.com/hmeter/hmeter/store"
)

// started runs a command in a folder of its own, which it returns, for all but the record "skip".
func started(t *testing.T, command, more string) (*Hook, string) {
	dir := t.TempDir()
	c, err := config.Parse(fmt.Appendf(nil, "[[hook]]\ncommand = '''cd %s; %s'''\n%s", dir, command, more))
	if err != nil {
		t.Fatal(err)
	}
	return Start(c.Hooks[0], os.Geteuid(), func(r *store.Record) (bool, error) { return r.ID != "skip", nil }), dir
}

func eventually(t *testing.T, what string, ok func() bool) {
	t.Helper()
	for deadline := time.Now().Add(time.Minute); !ok(); time.Sleep(5 * time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatalf("waited in vain for %s", what)
		}
	}
}

func lines(dir, name string) []string {
	b, _ := os.ReadFile(filepath.Join(dir, name))
	return strings.FieldsFunc(string(b), func(r rune) bool { return r == '\n' })
}

func TestCommandGetsEachRecordInOrder(t *testing.T) {
	t.Setenv("DAEMON_SECRET", "x")
	for mode, starts := range map[string]int{"": 2, "stream = true": 1} {
		h, dir := started(t, `echo "run$DAEMON_SECRET" >> starts; cat >> out`, mode)
		for _, id := range []string{"a", "skip", "$(b)\n"} {
			h.Send(&store.Record{ID: id})
		}
		eventually(t, "two lines", func() bool { return len(lines(dir, "out")) == 2 })
		h.Close()
		var last store.Record
		if err := json.Unmarshal([]byte(lines(dir, "out")[1]), &last); err != nil || last.ID != "$(b)\n" {
			t.Errorf("%q: the last record is %q: %v", mode, last.ID, err)
		}
		if got := strings.Join(lines(dir, "starts"), ""); got != strings.Repeat("run", starts) || h.Health() != (Health{}) {
			t.Errorf("%q: starts %q, health %+v", mode, got, h.Health())
		}
	}
}

func TestFailureIsReportedUntilASuccess(t *testing.T) {
	h, _ := started(t, `grep -q good || { echo no sk-ant-0123456789abcdef >&2; exit 3; }`, "")
	defer h.Close()
	h.Send(&store.Record{ID: "bad"})
	eventually(t, "the failure", func() bool { return h.Health() == Health{1, "exit status 3: no " + strings.Repeat("*", 23)} })
	h.Send(&store.Record{ID: "good"})
	eventually(t, "the recovery", func() bool { return h.Health() == Health{1, ""} })
}

func TestSlowCommandIsKilled(t *testing.T) {
	h, _ := started(t, `sleep 600`, `timeout = "50ms"`)
	defer h.Close()
	h.Send(&store.Record{})
	eventually(t, "the timeout", func() bool { return strings.Contains(h.Health().Problem, "too long") })
}

func TestStreamIsStartedAgain(t *testing.T) {
	h, dir := started(t, `head -n 1 >> out`, "stream = true")
	defer h.Close()
	eventually(t, "a second process", func() bool {
		h.Send(&store.Record{})
		return len(lines(dir, "out")) >= 2
	})
}

func TestStuckCommandHoldsUpNothing(t *testing.T) {
	t.Parallel()
	h, dir := started(t, `echo $$ > pid; exec sleep 600`, `timeout = "1h"`)
	h.Send(&store.Record{})
	eventually(t, "the command", func() bool { return len(lines(dir, "pid")) == 1 })
	for range MaxWaiting + 10 {
		h.Send(&store.Record{})
	}
	if got := h.Health(); got.Lost != 10 || got.Problem != errBehind.Error() {
		t.Errorf("health = %+v", got)
	}
	h.Close()
	if pid, _ := strconv.Atoi(lines(dir, "pid")[0]); syscall.Kill(pid, 0) == nil || h.Health().Lost != MaxWaiting+11 {
		t.Errorf("after Close: process %d may live, and health = %+v", pid, h.Health())
	}
}
