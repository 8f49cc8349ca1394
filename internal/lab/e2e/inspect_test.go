//go:build linux

package e2e

import (
	"fmt"
	"os"
	"slices"
	"strings"
	"testing"

	"github.com/hmeter/hmeter/internal/data/control"
	"github.com/hmeter/hmeter/internal/lab"
	"github.com/hmeter/hmeter/internal/lab/labtest"
	"github.com/hmeter/hmeter/store"
)

const recordingsFile = "/var/lib/hmeter/data/recordings.db"

// recordedProjects names the projects of the calls that have a recorded prompt.
func (m *machine) recordedProjects() string {
	m.t.Helper()
	var projects []string
	for line := range strings.Lines(m.dev.must("hmeter", "export", "~bq", "ping")) {
		projects = append(projects, decode[store.Record](m.t, line).Project)
	}
	return strings.Join(projects, " ")
}

func (m *machine) wantIn(text string, parts ...string) {
	m.t.Helper()
	for _, part := range parts {
		if !strings.Contains(text, part) {
			m.t.Errorf("%q is missing from:\n%s", part, text)
		}
	}
}

func (m *machine) awaitNote(code, text string) {
	m.t.Helper()
	labtest.Eventually(m.t, "a note on "+code, func() bool {
		return slices.ContainsFunc(m.status().Notes, func(n control.Note) bool { return n.Code == code && strings.Contains(n.Text+n.Fix, text) })
	})
}

func TestRecordingIsOffUntilAskedFor(t *testing.T) {
	onMachine(t, func(t *testing.T, m *machine) {
		m.configure("[record]\nprojects = ['client-*']\nexclude = ['/count_tokens']")
		m.up()
		m.dev.with("HMETER_PROJECT=plain").curl(messagesURL)
		id := m.records(1)[0].ID
		if _, err := os.Stat(recordingsFile); err == nil {
			t.Error("there are recordings")
		}
		m.dev.refused(1, []string{"not recorded", "--record"}, "hmeter", "show", "--raw", id)

		m.dev.with("HMETER_PROJECT=client-a").curl(messagesURL)
		m.dev.with("HMETER_PROJECT=client-a").run(curlArgs(messagesURL + "/count_tokens")...)
		m.dev.must(append([]string{"hmeter", "run", "--record", "--project", "run", "--"}, curlArgs(messagesURL)...)...)
		m.dev.must(append([]string{"hmeter", "run", "--project", "plain", "--"}, curlArgs(messagesURL)...)...)
		waiting := m.dev.start(append([]string{"sh", "-c", `read line; "$@"`, "sh"}, curlArgs(messagesURL)...)...)
		m.dev.must("hmeter", "attach", "--record", "--project", "attached", "--pid", waiting.pid())
		m.wantIn(m.dev.must("hmeter", "status"), "project client-*", "(pid "+waiting.pid()+")")
		waiting.tell("")
		waiting.finish()
		m.records(6)
		m.down()
		if got := m.recordedProjects(); got != "client-a run attached" {
			t.Errorf("recorded: %s", got)
		}
	})
}

func TestInspectARecordedCall(t *testing.T) {
	onMachine(t, func(t *testing.T, m *machine) {
		m.up("--record")
		m.wantIn(m.status().Recording, "all calls")
		secrets := []string{"madeUpHeaderKey42", "madeUpQueryKey42", "sk-proj-madeUp0KeyInAPrompt0123456789", "madeUpCookie"}
		for _, clock := range []string{"14:02", "14:07"} {
			body := fmt.Sprintf(`{"model":"claude-sonnet-4-5","stream":true,"system":"It is %s.","messages":[{"role":"user","content":"ping %s %s \u001b[2J"}]}`, clock, secrets[0], secrets[2])
			m.repo("shop").must("curl", "-sS", messagesURL+"?key="+secrets[1], "-d", body, "-H", "x-api-key: "+secrets[0], "-b", "s="+secrets[3])
		}
		records := m.records(2)
		a, b := store.ShortID(records[0].ID), store.ShortID(records[1].ID)
		labtest.Eventually(t, "the recordings", func() bool { return strings.Count(m.dev.must("hmeter", "export", "~bs pong"), "\n") == 2 })
		look := func() {
			shown, raw := m.dev.must("hmeter", "show", a), m.dev.must("hmeter", "show", "--raw", a)
			m.wantIn(shown, "shop", "── system", "It is 14:02.", `\x1b[2J`, "── answer\n  "+strings.TrimSpace(strings.Repeat(lab.Word, 3)))
			m.wantIn(raw, "POST "+messagesURL+"?key=********", "x-api-key: ********", "event: message_start")
			m.wantIn(m.dev.must("hmeter", "diff", a, b), "first differ in system, at line 1, column 11")
			all := shown + raw + m.dev.must("hmeter", "export", "--format", "har") + m.dev.must("hmeter", "export", "--format", "cci")
			for _, secret := range secrets {
				if strings.Contains(all, secret) {
					t.Errorf("%s was recorded", secret)
				}
			}
			m.wantNowhere(secrets...)
			m.other.refused(1, nil, "hmeter", "show", a)
			m.other.refused(1, nil, "cat", recordingsFile)
		}
		look()
		m.down()
		look()
		if r := m.dev.run("hmeter", "export", "~s ~c ok"); r.code != 2 || !strings.Contains(r.stderr, "column 7") {
			t.Error(r)
		}
	})
}

func TestOwnerImportsAnExport(t *testing.T) {
	onMachine(t, func(t *testing.T, m *machine) {
		m.up("--record")
		m.repo("shop").curl(messagesURL)
		m.repo("blog").curl("https://api.openai.com/v1/chat/completions")
		id := m.records(2)[0].ID
		m.down()
		const report = `report --by project,model --csv`
		want := m.dev.sh("hmeter " + report)
		for _, format := range []string{"jsonl", "csv", "har", "cci", "cci-merged"} {
			got := m.dev.sh(fmt.Sprintf("hmeter export --format %[1]s >calls.%[1]s; hmeter --data-dir %[1]s import calls.%[1]s >&2; hmeter --data-dir %[1]s %s", format, report))
			if got != want {
				t.Errorf("%s gives\n%s\nwant\n%s", format, got, want)
			}
		}
		m.dev.refused(1, []string{"sudo"}, "hmeter", "import", "calls.har")

		m.Sh("rm /var/lib/hmeter/data/*.db*")
		m.up()
		for _, added := range []string{"added 2", "added 0"} {
			m.wantIn(strings.Join(strings.Fields(m.dev.must("hmeter", "import", "--record", "calls.har")), " "), added)
		}
		m.wantIn(m.dev.must("hmeter", "show", id), "ping", "pong")
		if r := m.dev.run("sh", "-c", "(echo '{'x; cat calls.jsonl) | hmeter import -"); r.code != 1 || !strings.Contains(r.stderr, "line 1:") {
			t.Error(r)
		}
	})
}

func TestRecordingYieldsToUsageOnAFullDisk(t *testing.T) {
	onMachine(t, func(t *testing.T, m *machine) {
		m.Sh("mkdir /var/lib/hmeter && mount -t tmpfs -o size=20m,mode=755 tmpfs /var/lib/hmeter")
		m.up("--record")
		m.dev.curl(messagesURL)
		m.wantDefault(m.records(1)[0], "dev")
		m.awaitNote("recording-lost", "make room")
	})
}

func TestHooksRunAsTheOwnerAndHoldUpNothing(t *testing.T) {
	onMachine(t, func(t *testing.T, m *machine) {
		m.configure(`[[hook]]
command = "sleep 600"
timeout = "1h"
[[hook]]
command = "echo broken >&2; exit 7"
[[hook]]
command = "{ id -u; id -G; cat; } >>seen"
filter = "~project shop"`)
		m.up()
		for _, project := range []string{"blog", "shop", "blog"} {
			m.dev.with("HMETER_PROJECT=" + project).curl(messagesURL)
		}
		m.records(3)
		m.awaitNote("hook", "hook 2 missed 3 records: exit status 7: broken")
		m.down()
		seen := strings.SplitN(m.dev.must("cat", "seen"), "\n", 3)
		if uid := fmt.Sprint(m.dev.uid); seen[0] != uid || seen[1] != uid {
			t.Errorf("the hook ran as %q", seen[:2])
		}
		m.wantDefault(decode[store.Record](t, seen[2]), "shop")
	})
}
