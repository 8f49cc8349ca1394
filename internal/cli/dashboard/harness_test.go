package dashboard

import (
	"context"
	"encoding/json"
	"fmt"
	"io"
	"net/http"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/hmeter/hmeter/internal/base/paths"
	"github.com/hmeter/hmeter/internal/data/budget"
	"github.com/hmeter/hmeter/internal/data/config"
	"github.com/hmeter/hmeter/internal/data/recording"
	"github.com/hmeter/hmeter/internal/lab/storetest"
	"github.com/hmeter/hmeter/internal/money"
	"github.com/hmeter/hmeter/internal/wire"
	"github.com/hmeter/hmeter/store"
)

// now is after the clocks went back in Europe and America, so periods cross that.
var now = time.Date(2026, 11, 18, 14, 37, 21, 0, time.UTC)

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// A site is a running dashboard, with the writer of its records.
type site struct {
	*Server
	t testing.TB
	w *store.Writer
}

func newPaths(t testing.TB) paths.Paths {
	dir := t.TempDir()
	return paths.Paths{Config: filepath.Join(dir, "config.toml"), Data: dir}
}

// serve runs a dashboard until the test ends. Each change applies before it starts.
func serve(t testing.TB, o Options, changes ...func(*Server)) *site {
	t.Helper()
	s, err := Listen(t.Context(), o)
	must(t, err)
	for _, change := range changes {
		change(s)
	}
	ctx, stop := context.WithCancel(t.Context())
	done := make(chan error)
	go func() { done <- s.Serve(ctx) }()
	t.Cleanup(func() {
		stop()
		must(t, <-done)
	})
	return &site{Server: s, t: t}
}

func at(t time.Time) func(*Server) {
	return func(s *Server) { s.now = func() time.Time { return t } }
}

func (s *site) setBudgets(budgets ...budget.Budget) {
	s.t.Helper()
	for _, b := range budgets {
		_, err := budget.Set.Run(s.t.Context(), s.opts.Paths, b)
		must(s.t, err)
	}
}

func newSite(t testing.TB, records []store.Record, changes ...func(*Server)) *site {
	t.Helper()
	p := newPaths(t)
	w := storetest.Open(t, p.DB())
	storetest.Fill(t, w, slices.Values(records))
	s := serve(t, Options{Paths: p}, changes...)
	s.w = w
	return s
}

func generate(seed uint64, n int) []store.Record {
	return slices.Collect(storetest.Records(storetest.Options{Seed: seed, N: n, Until: now, Hostile: true}))
}

// priced returns a billed call of the project acme.
func priced(when time.Time, cost money.USD) store.Record {
	return store.Record{
		ID: store.NewID(when), Time: when, Method: "POST", Host: "api.anthropic.com", Path: "/v1/messages", Status: 200,
		Provider: "anthropic", Model: "claude-sonnet-4-5", Usage: store.Reported, Billing: store.API, Cost: &cost,
		Tokens: store.Tokens{Input: 1000, Output: 100}, Origin: store.Origin{Project: "acme"}, FirstByteMS: 400, DurationMS: 2000,
	}
}

func unpriced(when time.Time) store.Record {
	r := priced(when, 0)
	r.Model, r.Cost = "in-house-preview", nil
	return r
}

// do sends a request with the token, and returns the response with its body.
func (s *site) do(path string, changes ...func(*http.Request)) (*http.Response, string) {
	s.t.Helper()
	req, err := http.NewRequestWithContext(s.t.Context(), http.MethodGet, s.origin()+path, nil)
	must(s.t, err)
	req.Header.Set("Authorization", "Bearer "+s.token)
	for _, change := range changes {
		change(req)
	}
	resp, err := http.DefaultTransport.RoundTrip(req)
	must(s.t, err)
	defer resp.Body.Close()
	body, err := io.ReadAll(resp.Body)
	must(s.t, err)
	return resp, string(body)
}

func get[T any](s *site, path string) (v T) {
	s.t.Helper()
	resp, body := s.do(path)
	if resp.StatusCode != http.StatusOK {
		s.t.Fatalf("%s: %s: %s", path, resp.Status, body)
	}
	must(s.t, json.Unmarshal([]byte(body), &v))
	return v
}

// sums are the figures that the tests add up by themselves, from the records.
type sums struct {
	Requests int64     `json:"requests"`
	Errors   int64     `json:"errors"`
	Tokens   int64     `json:"tokens"`
	Billed   money.USD `json:"billed_usd"`
	Plan     money.USD `json:"plan_usd"`
}

func (s *sums) add(o sums) {
	*s = sums{s.Requests + o.Requests, s.Errors + o.Errors, s.Tokens + o.Tokens, s.Billed + o.Billed, s.Plan + o.Plan}
}

func sumOf(records []store.Record, keep func(*store.Record) bool) (total sums) {
	for i := range records {
		r := &records[i]
		if !keep(r) {
			continue
		}
		total.Tokens += r.Input + r.CacheRead + r.CacheWrite + r.Output
		if r.Usage != store.None {
			total.Requests++
		}
		if r.Status >= 400 || r.Error != "" {
			total.Errors++
		}
		if r.Cost != nil && r.Billing == store.Plan {
			total.Plan += *r.Cost
		} else if r.Cost != nil {
			total.Billed += *r.Cost
		}
	}
	return total
}

// record stores a call that has a recording, in which the user said words.
func (s *site) record(when time.Time, words string) store.Record {
	s.t.Helper()
	rec := priced(when, 297*money.Cent/100)
	rec.Tokens = store.Tokens{Input: 1200, CacheRead: 42000, CacheWrite: 1600, Output: 500}
	rec.Detail = []byte(`{"in":1200,"cr":42000,"cw":1600,"out":500}`)
	rec.Origin = store.Origin{Project: "acme-shop", Branch: "fix/timeouts", Exe: "/usr/bin/claude", Program: "claude", PID: 4182, User: "dev", Cwd: "/home/dev/acme-shop"}
	_, err := s.w.Insert(s.t.Context(), []store.Record{rec})
	must(s.t, err)

	quoted := func(text string) []byte {
		b, err := json.Marshal(text)
		must(s.t, err)
		return b
	}
	var cfg config.Record
	var pieces []*recording.Piece
	header := wire.Header{{Name: "content-type", Value: "application/json"}}
	req := &wire.Request{Time: when, Proto: "HTTP/1.1", Method: rec.Method, Host: rec.Host, Target: rec.Path,
		Header: append(header, wire.Field{Name: "x-api-key", Value: madeUpKey})}
	x := recording.New(&cfg, &rec, "https://"+rec.Host, req, func(p recording.Piece) { pieces = append(pieces, &p) })
	x.RequestBody(fmt.Appendf(nil, `{"model":"claude-sonnet-4-5","max_tokens":8192,
		"tools":[{"name":"Read","description":%s,"input_schema":{"type":"object"}}],
		"system":[{"type":"text","text":%s,"cache_control":{"type":"ephemeral"}}],
		"messages":[{"role":"user","content":%s},
		{"role":"assistant","content":[{"type":"tool_use","id":"t1","name":"Read","input":{"path":"checkout/pay.go","lines":[1,12345678901234567890]}}]},
		{"role":"user","content":[{"type":"tool_result","tool_use_id":"t1","content":%s}]}]}`,
		quoted(strings.Repeat("Reads a file. ", 900)), quoted(strings.Repeat("You help with the code of a web shop. ", 700)), quoted(words),
		quoted(strings.Repeat("client := &http.Client{Timeout: time.Second}\n", 1500))))
	x.RequestEnd()
	x.Response(&wire.Response{Time: when, Status: 200, Header: header})
	x.ResponseBody([]byte(`{"type":"message","role":"assistant","stop_reason":"end_turn",
		"content":[{"type":"text","text":"The client gives up after one second, but the gateway can take five. Raise the timeout."}]}`))
	x.End(when, nil)
	w := recording.NewWriter(s.opts.Paths, &cfg)
	defer w.Close()
	must(s.t, w.Write(slices.Values(pieces)))
	return rec
}

const madeUpKey = "made-up-key-0123456789"
