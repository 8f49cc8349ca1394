//go:build linux && clients

package e2e

import (
	"bufio"
	"bytes"
	"fmt"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"

	"github.com/coder/websocket"

	"github.com/hmeter/hmeter/internal/lab"
	"github.com/hmeter/hmeter/store"
)

func TestTapManyShortLivedProcesses(t *testing.T) { tapShortLived(t, 200) }

// serveResponsesOverWebSocket answers each response.create with the stand-in's
// events. A warm-up generates nothing and costs nothing.
func (m *machine) serveResponsesOverWebSocket(w http.ResponseWriter, r *http.Request) {
	conn, err := websocket.Accept(w, r, &websocket.AcceptOptions{CompressionMode: websocket.CompressionContextTakeover})
	if err != nil {
		return
	}
	defer conn.CloseNow() //nolint:errcheck // the client has left
	conn.SetReadLimit(-1)
	for {
		_, request, err := conn.Read(r.Context())
		if err != nil {
			return
		}
		events := httptest.NewRecorder()
		if bytes.Contains(request, []byte(`"generate":false`)) {
			fmt.Fprintln(events, `data: {"type":"response.created","response":{"id":"resp_warm"}}`)
			fmt.Fprintln(events, `data: {"type":"response.completed","response":{"id":"resp_warm","usage":{"input_tokens":0,"output_tokens":0,"total_tokens":0}}}`)
		} else {
			m.ServeModel(events, httptest.NewRequest(http.MethodPost, r.URL.Path, bytes.NewReader(request)))
		}
		for lines := bufio.NewScanner(events.Body); lines.Scan(); {
			if event, ok := bytes.CutPrefix(lines.Bytes(), []byte("data: ")); ok && conn.Write(r.Context(), websocket.MessageText, event) != nil {
				return
			}
		}
	}
}

func TestClaudeCode(t *testing.T) {
	onMachine(t, func(t *testing.T, m *machine) {
		m.up()
		calls := m.wantAllMetered(m.clientShell("claude"), "claude", store.ViaTLS, m.realClient("claude"), "-p", "Say hello.")
		if r := calls[0]; r.Program != "claude" || r.Session == "" {
			t.Errorf("got %+v", r)
		}
	})
}

func TestCodex(t *testing.T) {
	for transport, webSocket := range map[string]bool{"WebSocket": true, "SSE": false} {
		t.Run(transport, func(t *testing.T) {
			onMachine(t, func(t *testing.T, m *machine) {
				m.Mux.HandleFunc("GET /v1/responses", func(w http.ResponseWriter, r *http.Request) {
					if webSocket {
						m.serveResponsesOverWebSocket(w, r)
					} else {
						w.WriteHeader(http.StatusUpgradeRequired)
					}
				})
				m.up()
				calls := m.wantAllMetered(m.clientShell("codex"), "codex", store.ViaTLS, m.realClient("codex"), "exec", "Say hello.")
				if r := calls[0]; r.Program != "codex" || r.WebSocket != webSocket || r.Session == "" {
					t.Errorf("got %+v", r)
				}
			})
		})
	}
}

func TestGeminiCLI(t *testing.T) {
	onMachine(t, func(t *testing.T, m *machine) {
		m.up()
		sh := m.clientShell("gemini").with(ownRoots...).with("GEMINI_CLI_TRUST_WORKSPACE=true")
		calls := m.wantAllMetered(sh, "gemini", store.ViaTap, m.realClient("gemini"), "-m", "gemini-2.5-pro", "-p", "Say hello.")
		if r := calls[0]; r.Program != "gemini" {
			t.Errorf("got %+v", r)
		}
	})
}

func TestOpencode(t *testing.T) {
	onMachine(t, func(t *testing.T, m *machine) {
		m.up()
		calls := m.wantAllMetered(m.clientShell("opencode"), "opencode", store.ViaTLS,
			m.realClient("opencode"), "run", "-m", "anthropic/claude-sonnet-4-5", "Say hello.")
		if r := calls[0]; r.Program != "opencode" || r.Session == "" {
			t.Errorf("got %+v", r)
		}
	})
}

func TestAgentsWorkUnderABudgetAndShowItsRefusal(t *testing.T) {
	for agent, args := range map[string][]string{
		"claude": {"-p", "Say hello."}, "codex": {"exec", "Say hello."}, "opencode": {"run", "-m", "anthropic/claude-sonnet-4-5", "Say hello."},
	} {
		t.Run(agent, func(t *testing.T) {
			onMachine(t, func(t *testing.T, m *machine) {
				m.Mux.HandleFunc("GET /v1/responses", m.serveResponsesOverWebSocket)
				m.budgeted = true
				m.up()
				sh, argv := m.clientShell(agent), append([]string{m.realClient(agent)}, args...)
				m.wantAllMetered(sh, agent, store.ViaTLS, argv...)
				m.dev.curl(messagesURL) // not every default model has a price
				m.dev.must("hmeter", "budget", "set", "0.01", "--block")
				calls := m.Calls()
				if r := sh.run(argv...); !strings.Contains(r.stdout+r.stderr, "hmeter blocked") || m.Calls() != calls {
					t.Errorf("the provider got %d more calls: %v", m.Calls()-calls, r)
				}
			})
		})
	}
}

func TestClientsThatCannotBeAttachedKeepWorking(t *testing.T) {
	onMachine(t, func(t *testing.T, m *machine) {
		sh := m.clientShell("old")
		claude := sh.start(m.realClient("claude"), "-p", "--verbose", "--input-format", "stream-json", "--output-format", "stream-json")
		deno := sh.with(ownRoots...).start(m.realClient("deno"), "run", "-A", "--no-lock", sh.script("lines.mjs"))
		turn := func() {
			t.Helper()
			deno.ask(messagesURL)
			claude.tell(`{"type":"user","message":{"role":"user","content":"Say hello."}}`)
			var line string
			for !strings.Contains(line, `"type":"result"`) {
				line = claude.line()
			}
			if !strings.Contains(line, `"is_error":false`) || !strings.Contains(line, lab.Word) {
				t.Fatal(line)
			}
		}
		// Each answer ends its connection, so that the next turn makes a new one.
		m.Mux.HandleFunc("POST /v1/messages", func(w http.ResponseWriter, r *http.Request) {
			w.Header().Set("Connection", "close")
			m.ServeModel(w, r)
		})
		turn()
		m.up()
		for _, p := range []*process{claude, deno} {
			out := m.dev.must("hmeter", "attach", "--pid", p.pid())
			t.Log(out)
			if !strings.Contains(out, "cannot be metered") || !strings.Contains(out, "Fix: restart it") {
				t.Error("attach does not say why not, and what to do")
			}
		}
		turn()
		turn()
		if gap := m.wantGap("older than the CA", "restart it"); gap.Program != "claude" || gap.Project != "old" {
			t.Errorf("got %+v", gap)
		}
		if gap := m.wantGap("untrusting client", "hmeter run"); gap.PID != deno.Process.Pid {
			t.Errorf("got %+v", gap)
		}
		m.records(0)

		// The fix works.
		sh.with(ownRoots...).must("hmeter", "run", "--project", "fixed", "--", "sh", "-c", "echo "+messagesURL+" | deno run -A --no-lock lines.mjs")
		m.wantDefault(m.records(1)[0], "fixed")
	})
}
