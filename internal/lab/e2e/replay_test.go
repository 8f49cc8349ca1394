//go:build linux

package e2e

import (
	"io"
	"net/http"
	"strings"
	"testing"

	"github.com/hmeter/hmeter/internal/lab"
)

func TestRunFromRecordings(t *testing.T) {
	onMachine(t, func(t *testing.T, m *machine) {
		m.serveTurns()
		m.up()
		const key = "sk-ant-api03-madeUpKeyInThePrompt0123456789"
		call := func(body string, flags ...string) []string {
			return append([]string{"--", "curl", "-sSN", messagesURL, "-H", "content-type: application/json", "-d", body}, flags...)
		}
		record := func(argv ...string) string {
			return m.dev.must(append([]string{"hmeter", "run", "--record"}, argv...)...)
		}
		replay := func(argv ...string) result {
			return m.dev.run(append([]string{"hmeter", "run", "--replay", "~project dev"}, argv...)...)
		}
		if r := replay("--", "true"); r.code != 1 || !strings.Contains(r.stderr, "--record") {
			t.Errorf("with no recording: %v", r)
		}
		asked := `{"model":"claude-sonnet-4-5","stream":true,"system":"` + key + `","metadata":{"user_id":"a"}}`
		answers := []string{record(call(asked)...), record(call(asked)...)}
		record("--", "goclient", socketURL)
		conns, spent := m.Conns(), m.dev.must("hmeter", "report", "--csv")

		// The same request in other words gets the recordings in their order.
		again := `{"stream": true, "system": "` + key + `", "metadata": {"user_id": "b"}, "model": "claude-sonnet-4-5"}`
		r := replay(call(again, messagesURL, messagesURL)...)
		if r.stdout != answers[0]+answers[1]+answers[1] || answers[0] == answers[1] || !strings.Contains(r.stderr, "answered 3 calls") {
			t.Error(r)
		}
		if r := replay("--", "goclient", socketURL); r.code != 0 || !strings.Contains(r.stdout, "response.completed") {
			t.Error(r)
		}
		if r := replay(call(messageBody)...); !strings.Contains(r.stdout, "hmeter has no recording") || !strings.Contains(r.stderr, "failed 1 call") {
			t.Error(r)
		}
		untrusting := call(asked, "--cacert", lab.RootFile, "--capath", "/nowhere")
		if r := replay(untrusting...); r.code == 0 || !strings.Contains(r.stderr, "refused 1 connection") {
			t.Error(r)
		}
		if now := m.dev.must("hmeter", "report", "--csv"); m.Conns() != conns || now != spent {
			t.Errorf("%d connections reached a provider; the report was\n%s\nand is\n%s", m.Conns()-conns, spent, now)
		}

		for _, argv := range [][]string{call(messageBody), untrusting} {
			if r := replay(append([]string{"--forward"}, argv...)...); !strings.Contains(r.stdout, "pong") {
				t.Error(r)
			}
		}
		if m.Calls() != 4 {
			t.Errorf("the provider has had %d calls", m.Calls())
		}
	})
}

func TestSendAgain(t *testing.T) {
	onMachine(t, func(t *testing.T, m *machine) {
		seen := make(chan string, 10)
		m.Mux.HandleFunc("/v1/messages", func(w http.ResponseWriter, r *http.Request) {
			body, _ := io.ReadAll(r.Body)
			seen <- r.Header.Get("X-Api-Key") + " " + r.Header.Get("Anthropic-Version") + " " + string(body)
			r.Body = io.NopCloser(strings.NewReader(string(body)))
			m.ServeModel(w, r)
		})
		m.up("--record")
		m.dev.curl(messagesURL, "-H", "x-api-key: first-made-up-key", "-H", "anthropic-version: 2023-06-01")
		<-seen
		argv := []string{"hmeter", "replay", "~model sonnet", "--model", "claude-haiku-4-5"}
		if r := m.dev.run(argv...); r.code != 1 || !strings.Contains(r.stdout, "ANTHROPIC_API_KEY is not set") {
			t.Error(r)
		}
		// 4,200 tokens in at $1 and 450 out at $5 a million.
		dev := m.dev.with("ANTHROPIC_API_KEY=second-made-up-key")
		if out := dev.must(argv...); !strings.Contains(out, "likely $0.0065") || len(seen) > 0 {
			t.Error(out)
		}
		if out := dev.must(append(argv, "--yes")...); !strings.Contains(out, "pong pong pong") {
			t.Error(out)
		}
		if got := <-seen; !strings.HasPrefix(got, "second-made-up-key 2023-06-01 ") || !strings.Contains(got, `"ping"`) {
			t.Error(got)
		}
		if r := m.records(2)[1]; r.Model != "claude-haiku-4-5" || r.Program != "hmeter" {
			t.Errorf("%+v", r)
		}
	})
}
