//go:build linux

package e2e

import (
	"fmt"
	"net/http"
	"net/http/httptest"
	"os"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/hmeter/hmeter/internal/lab/labtest"
	"github.com/hmeter/hmeter/internal/sink/team/teamtest"
)

func TestSinks(t *testing.T) {
	onMachine(t, func(t *testing.T, m *machine) {
		server := teamtest.Start(t, false)
		url := server.NewDatabase()
		var exports atomic.Int64
		collector := httptest.NewServer(http.HandlerFunc(func(http.ResponseWriter, *http.Request) { exports.Add(1) }))
		defer collector.Close()
		m.configure(fmt.Sprintf("[share]\nmachine = 'ana'\n[sync]\nto = %q\n[otlp]\nendpoint = %q\n[prometheus]\n", url, collector.URL))
		shop := m.repo("checkout")
		shop.must("git", "remote", "add", "origin", "https://ana:token@git.example.com/acme/shop.git")
		awaitTeam := func(want string) {
			t.Helper()
			labtest.Eventually(t, want, func() bool {
				return strings.Contains(m.other.run("hmeter", "report", "--from", url, "--by", "machine,project", "--csv").stdout, "\n"+want)
			})
		}

		server.Kill()
		m.up()
		shop.curl(messagesURL)
		m.records(1)
		labtest.Eventually(t, "a span, and the backlog in the status", func() bool {
			waiting := false
			for _, s := range m.status().Sinks {
				waiting = waiting || s.Name == "postgres" && s.Backlog == 1 && strings.Contains(s.LastError, "refused")
			}
			return waiting && exports.Load() == 1
		})
		if text := m.other.must("curl", "-sS", "http://127.0.0.1:9464/metrics"); !strings.Contains(text, `project="checkout",billing="api"} `+defaultCost.Decimal()) {
			t.Errorf("the metrics lack the call:\n%s", text)
		}
		shown := m.dev.must("hmeter", "status") // which a failing sink does not fail

		server.Restart()
		awaitTeam("ana,shop,1,")
		m.dev.must("hmeter", "retag", "--project", "checkout", "--to", "acme", "--yes")
		awaitTeam("ana,acme,1,")
		shop.curl(messagesURL)
		m.down()
		if out := m.dev.must("hmeter", "sync"); !strings.Contains(out, "Sent 0 records") || exports.Load() != 2 {
			t.Errorf("the last call did not go at exit, or a call went twice: %d exports; %s", exports.Load(), out)
		}
		log, err := os.ReadFile("/var/lib/hmeter/data/hmeter.log")
		shown += string(log)
		if err != nil || strings.Contains(shown, "s3cret") || strings.Count(shown, "refused") < 2 {
			t.Errorf("want the error but not the password (%v):\n%s", err, shown)
		}
		m.dev.refused(1, []string{"password"}, "hmeter", "sync", "--to", strings.Replace(url, "s3cret", "wrong", 1))
		m.dev.refused(2, []string{"URL is wrong"}, "hmeter", "sync", "--to", "db.example.com")
	})
}

func TestNewPricesReachTheDaemon(t *testing.T) {
	onMachine(t, func(t *testing.T, m *machine) {
		m.up()
		m.dev.curl(messagesURL)
		m.wantDefault(m.records(1)[0], "dev")
		m.dev.write("data.json", `[{"id": "anthropic", "models": [{"id": "claude-sonnet-4-5", "match": {"starts_with": "claude-sonnet-4-5"},
			"prices": {"input_mtok": 6, "cache_read_mtok": 0.6, "output_mtok": 30}}]}]`)
		m.dev.must("hmeter", "prices", "update", "data.json")
		m.dev.curl(messagesURL)
		records := m.records(2)
		if *records[0].Cost != defaultCost || *records[1].Cost != 2*defaultCost {
			t.Errorf("before and after the update: %v, %v", records[0].Cost, records[1].Cost)
		}
		if out := m.dev.must("hmeter", "prices", "explain", records[0].ID); !strings.Contains(out, "$0.60") || !strings.Contains(out, "hmeter reprice") {
			t.Errorf("explained as:\n%s", out)
		}

		m.configure("[[price]]\nprovider = 'anthropic'\ndiscount = 75")
		if out := m.dev.must("hmeter", "reprice"); !strings.Contains(out, "would reprice 2 of 2") || *m.records(2)[0].Cost != defaultCost {
			t.Errorf("the preview is wrong, or changed a record:\n%s", out)
		}
		m.dev.must("hmeter", "reprice", "--yes")
		m.dev.curl(messagesURL)
		for i, r := range m.records(3) {
			if *r.Cost != defaultCost/2 {
				t.Errorf("record %d costs %v under the discount", i, r.Cost)
			}
		}
	})
}
