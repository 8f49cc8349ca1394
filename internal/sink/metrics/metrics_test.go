package metrics

import (
	"fmt"
	"io"
	"log/slog"
	"net/http"
	"net/http/httptest"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/prometheus/client_golang/prometheus/testutil/promlint"

	"github.com/hmeter/hmeter/internal/data/config"
	"github.com/hmeter/hmeter/internal/lab/storetest"
	"github.com/hmeter/hmeter/internal/money"
	"github.com/hmeter/hmeter/internal/query"
	"github.com/hmeter/hmeter/internal/sink"
	"github.com/hmeter/hmeter/store"
)

var now = time.Date(2026, 12, 1, 0, 5, 0, 0, time.UTC)

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// serve returns a function that scrapes under a host name, and lints the answer.
func serve(t *testing.T, w *store.Writer) func(host string) (string, int) {
	mark, err := w.Mark()
	must(t, err)
	h := New(t.Context(), w.Reader, mark, sink.NewPolicy(config.Share{WithholdProjects: []string{"private"}}), slog.Default(), now)
	server := httptest.NewServer(h)
	t.Cleanup(server.Close)
	return func(host string) (string, int) {
		req, err := http.NewRequest(http.MethodGet, server.URL+"/metrics", nil)
		must(t, err)
		req.Host = host
		resp, err := server.Client().Do(req)
		must(t, err)
		defer resp.Body.Close()
		body, err := io.ReadAll(resp.Body)
		must(t, err)
		if problems, err := promlint.New(strings.NewReader(string(body))).Lint(); resp.StatusCode == http.StatusOK && (err != nil || len(problems) > 0) {
			t.Errorf("the linter says %v, %v", problems, err)
		}
		return string(body), resp.StatusCode
	}
}

func TestMetrics(t *testing.T) {
	call := store.Record{
		ID: "earlier", Time: now, Provider: "openai", Model: "gpt-5", Origin: store.Origin{Project: "a\"b\\\n\xff"}, Status: 200,
		Usage: store.Reported, Billing: store.API, Tokens: store.Tokens{Input: 10, Output: 3}, Cost: new(money.USD(1)), FirstByteMS: 200, DurationMS: 1500,
	}
	w := storetest.New(t, call)
	gap := store.Gap{Reason: "pinned", Connections: 2, First: now, Last: now}
	w.PutGap(gap)
	must(t, w.Flush(t.Context()))
	scrape := serve(t, w)

	records := slices.Repeat([]store.Record{call}, 5)
	for i := range records {
		records[i].ID = fmt.Sprint(i)
	}
	records[2].Cost = nil
	records[3].Usage, records[3].Status = store.None, 429
	records[4].Project = "private"
	storetest.Fill(t, w, slices.Values(records))
	gap.Connections = 3
	w.PutGap(gap)
	must(t, w.Flush(t.Context()))
	text, _ := scrape("localhost:9464")
	const model = `{provider="openai",model="gpt-5"`
	const set = model + `,project="a\"b\\\n` + "\ufffd" + `"`
	for _, line := range []string{
		"hmeter_calls_total" + set + `,usage="reported"} 3`, "hmeter_tokens_total" + set + `,kind="input"} 30`,
		"hmeter_cost_usd_total" + set + `,billing="api"} 0.0000000002`, "hmeter_unpriced_calls_total" + set + "} 1",
		"hmeter_errors_total" + set + `,status="4xx"} 1`, `hmeter_gap_connections_total{reason="pinned"} 3`,
		"hmeter_call_duration_seconds_bucket" + model + `,le="1"} 0`, "hmeter_call_duration_seconds_bucket" + model + `,le="2.5"} 3`,
		"hmeter_call_duration_seconds_sum" + model + "} 4.5", "hmeter_first_byte_seconds_count" + model + "} 3",
	} {
		if !strings.Contains(text, "\n"+line+"\n") {
			t.Errorf("no line %s in\n%s", line, text)
		}
	}
	_, err := w.Update(t.Context(), query.Filter{}, func(*store.Record) bool { return true })
	must(t, err)
	if again, _ := scrape("127.0.0.1"); again != text || strings.Contains(text, "private") {
		t.Errorf("changed records were counted again, or withheld ones at all:\n%s", again)
	}
	if _, status := scrape("rebound.example"); status != http.StatusForbidden {
		t.Errorf("a foreign name gets %d", status)
	}
}

func TestLabelsAreBounded(t *testing.T) {
	w := storetest.New(t)
	scrape := serve(t, w)
	const n = 1500
	storetest.Fill(t, w, func(yield func(store.Record) bool) {
		for i := range n {
			name := fmt.Sprint(i, strings.Repeat("é", 200))
			yield(store.Record{ID: name, Time: now, Model: name, Origin: store.Origin{Project: name}, Usage: store.Reported})
		}
	})
	text, _ := scrape("localhost")
	series, calls := 0, 0
	for line := range strings.Lines(text) {
		var count int
		if _, err := fmt.Sscan(line[strings.LastIndexByte(line, ' '):], &count); err == nil && strings.HasPrefix(line, "hmeter_calls_total") {
			series, calls = series+1, calls+count
		}
	}
	if series != maxProjects+1 || calls != n {
		t.Errorf("%d calls in %d series", calls, series)
	}
}

func TestCountersOutliveTheDatabase(t *testing.T) {
	path, backup := filepath.Join(t.TempDir(), "db"), filepath.Join(t.TempDir(), "backup")
	w, made := storetest.Open(t, path), 0
	add := func() {
		made++
		w.Put(store.Record{ID: fmt.Sprint(made), Time: now, Usage: store.Reported})
		w.PutGap(store.Gap{PID: made, Reason: "pinned", First: now})
		w.PutGap(store.Gap{Project: "private", Reason: "pinned", First: now})
		must(t, w.Flush(t.Context()))
	}
	add()
	scrape := serve(t, w)
	for _, befall := range []func(){
		func() { storetest.Copy(t, path, backup) }, func() {},
		func() { storetest.Salvage(t, w, path) }, func() { storetest.Replace(t, backup, path) },
		func() {
			storetest.Backup(t, storetest.New(t, store.Record{ID: "old", Time: now, Usage: store.Reported}).Reader)(w)
		},
	} {
		befall()
		add()
		text, _ := scrape("localhost")
		if want := fmt.Sprintf("} %d\n", made-1); !strings.Contains(text, `usage="reported"`+want) || !strings.Contains(text, `reason="pinned"`+want) {
			t.Fatalf("want %d calls and gaps:\n%s", made-1, text)
		}
	}
}
