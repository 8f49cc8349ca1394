//go:build linux

package e2e

import (
	"crypto/rand"
	"errors"
	"io"
	"net/http"
	"net/http/httptest"
	"os"
	"strings"
	"testing"

	"github.com/coder/websocket"

	"github.com/hmeter/hmeter/internal/data/budget"
	"github.com/hmeter/hmeter/internal/lab"
	"github.com/hmeter/hmeter/internal/lab/labtest"
	"github.com/hmeter/hmeter/store"
)

// twoCalls is a limit that the second default call reaches.
const twoCalls = "0.02"

func (p *process) wantBlocked(words string) {
	p.t.Helper()
	p.tell(messagesURL)
	if answer := p.line(); !strings.Contains(answer, "status 400") || !strings.Contains(answer, "hmeter blocked") || !strings.Contains(answer, words) {
		p.t.Errorf("want a refusal that says %q, got %s", words, answer)
	}
}

func TestBlockingBudget(t *testing.T) {
	t.Parallel()
	for _, protocol := range []string{"1", "2"} {
		t.Run("HTTP"+protocol, func(t *testing.T) {
			onMachine(t, func(t *testing.T, m *machine) {
				shop, blog := m.repo("shop"), m.repo("blog")
				m.up()
				client := shop.start("goclient")
				client.ask("http="+protocol, messagesURL)
				m.dev.must("hmeter", "budget", "set", twoCalls, "--project", "shop", "--per", "day", "--block")
				m.dev.must("hmeter", "budget", "check")

				stream := shop.stalled()
				client.ask(messagesURL)
				conns := m.Conns()
				client.wantBlocked("the daily budget of shop")
				if m.Conns() != conns || m.Calls() != 3 {
					t.Errorf("the block took a new connection, or the provider saw the call: %d calls", m.Calls())
				}
				close(m.Latch("hold"))
				if out, code := stream.finish(); code != 0 || !strings.Contains(out, "message_stop") {
					t.Errorf("the stream in flight was cut: %s", out)
				}
				blog.curl(messagesURL)
				if got := shop.must("curl", "-s", "https://api.anthropic.com/v1/models"); !strings.Contains(got, "404") {
					t.Errorf("a side call was not forwarded: %s", got)
				}
				if r := m.dev.run("hmeter", "budget", "check", "--project", "shop"); r.code != 1 || !strings.Contains(r.stdout, "BLOCKING") {
					t.Error(r)
				}
				m.dev.must("hmeter", "budget", "check", "--project", "blog")

				// A client that does not trust the CA cannot be sent the error.
				if r := shop.run(curlArgs(messagesURL, "--cacert", lab.RootFile, "--capath", "/nowhere")...); r.code == 0 {
					t.Error(r)
				}
				m.dev.must("hmeter", "budget", "remove", "--project", "shop")
				client.ask(messagesURL)
				m.wantTotal(5)
			})
		})
	}
}

func TestABudgetKeepsStreamsThroughAGoAway(t *testing.T) {
	onMachine(t, func(t *testing.T, m *machine) {
		m.Mux.HandleFunc("/v1/messages", func(w http.ResponseWriter, r *http.Request) {
			w.Header().Set("Connection", "close")
			m.ServeModel(w, r)
		})
		l, _ := m.upForLoad()
		m.dev.must("hmeter", "budget", "set", "100", "--block")
		transport := l.transport(true)
		held, errHeld := begin(transport, "held", lab.Script{Stall: "hold"})
		errNext := readToEnd(begin(transport, "next", lab.Script{}))
		close(m.Latch("hold"))
		if err := errors.Join(errNext, readToEnd(held, errHeld)); err != nil || m.Conns() != 2 {
			t.Errorf("on %d connections: %v", m.Conns(), err)
		}
		m.wantTotal(2)
	})
}

func TestRefusalsHaveEachProvidersShape(t *testing.T) {
	onMachine(t, func(t *testing.T, m *machine) {
		m.up("--all-https")
		m.dev.curl(messagesURL)
		m.dev.must("hmeter", "budget", "set", "$0.01", "--block")
		for url, want := range map[string]string{
			messagesURL: `{"type":"error","error":{"type":"invalid_request_error","message":"hmeter blocked`,
			"https://api.openai.com/v1/chat/completions":                                 `"error":{"message":"hmeter blocked`,
			"https://generativelanguage.googleapis.com/v1beta/models/m:generateContent":  `{"error":{"code":400,"message":"hmeter blocked`,
			"https://bedrock-runtime.us-east-1.amazonaws.com/async-invoke":               `{"message":"hmeter blocked`,
			"https://bedrock-runtime.us-east-1.amazonaws.com/model/amazon.nova/converse": `{"message":"hmeter blocked`,
		} {
			if got := m.dev.must(curlArgs(url, "-i")...); !strings.Contains(got, want) || !strings.Contains(got, "x-should-retry: false") || !strings.Contains(got, "overall monthly") {
				t.Errorf("%s: %s", url, got)
			}
		}
	})
}

func TestMaxCost(t *testing.T) {
	onMachine(t, func(t *testing.T, m *machine) {
		m.dev.refused(1, []string{"was not run", "sudo hmeter up"}, "hmeter", "run", "--max-cost", "5", "--", "echo", "ran")
		m.dev.refused(2, []string{"12.50"}, "hmeter", "run", "--max-cost", "five", "--", "echo", "ran")
		m.dev.refused(2, []string{"day, week or month"}, "hmeter", "budget", "set", "5", "--per", "fortnight")
		m.up()
		// A run inside the run does not escape the cap.
		client := m.dev.start("hmeter", "run", "--max-cost", twoCalls, "--", "hmeter", "run", "--", "goclient")
		client.ask(messagesURL, messagesURL)
		client.wantBlocked("--max-cost")
		m.dev.curl(messagesURL)

		// Nor does one that outlasts its daemon, or is attached again.
		client = m.dev.start("hmeter", "run", "--max-cost", twoCalls, "--", "goclient")
		client.ask(messagesURL)
		m.down()
		if warning := client.line(); !strings.Contains(warning, "unchecked") {
			t.Error(warning)
		}
		m.up()
		labtest.Eventually(t, "the runs to attach again", func() bool { return len(m.status().Attached) == 3 })
		m.dev.must("hmeter", "attach", "--pid", client.pid(), "--project", "renamed")
		client.ask(messagesURL)
		client.wantBlocked("--max-cost")
		m.wantTotal(5)
	})
}

// serveTurns answers each message on a Responses WebSocket with a finished turn.
func (m *machine) serveTurns() {
	m.Mux.HandleFunc("GET /v1/responses", func(w http.ResponseWriter, r *http.Request) {
		conn, err := websocket.Accept(w, r, nil)
		for err == nil {
			if _, _, err = conn.Read(r.Context()); err == nil {
				err = conn.Write(r.Context(), websocket.MessageText, []byte(
					`{"type":"response.completed","response":{"id":"resp_`+rand.Text()+`","model":"gpt-5","usage":{"input_tokens":4000,"output_tokens":1000}}}`))
			}
		}
	})
}

const socketURL = "wss://api.openai.com/v1/responses"

func TestBudgetBlocksBetweenTurnsOfAWebSocket(t *testing.T) {
	onMachine(t, func(t *testing.T, m *machine) {
		m.serveTurns()
		m.up()
		client := m.dev.start("hmeter", "run", "--max-cost", twoCalls, "--", "goclient")
		client.ask(socketURL, socketURL)
		for _, want := range []string{"error", "got 400"} { // the open socket, and then a new one
			client.tell(socketURL)
			if !strings.Contains(client.line(), want) {
				t.Errorf("want %q", want)
			}
		}
		if records := m.records(3); records[1].Output != 1000 || records[2].Usage != store.None {
			t.Errorf("%+v", records)
		}
	})
}

// webhook configures one, and returns the alerts that it gets.
func (m *machine) webhook() <-chan budget.Alert {
	alerts := make(chan budget.Alert, 10)
	server := httptest.NewServer(http.HandlerFunc(func(_ http.ResponseWriter, r *http.Request) {
		body, _ := io.ReadAll(r.Body)
		alerts <- decode[budget.Alert](m.t, string(body))
	}))
	m.t.Cleanup(server.Close)
	m.configure("[alerts]\nwebhook = '" + server.URL + "'\n")
	return alerts
}

func TestWarningsComeOnce(t *testing.T) {
	onMachine(t, func(t *testing.T, m *machine) {
		alerts := m.webhook()
		m.root.write("/run/bin/notify-send", "#!/bin/sh\necho \"$(id -un) $*\" >>/home/dev/notified\n")
		m.Sh("chmod +x /run/bin/notify-send")
		m.root = m.root.with("PATH=/run/bin:" + os.Getenv("PATH"))
		shop := m.repo("shop")
		m.up()
		m.dev.must("hmeter", "budget", "set", twoCalls, "--project", "shop", "--warn", "50,100")
		for _, percent := range []int{50, 100} {
			shop.curl(messagesURL)
			if a := <-alerts; a.Kind != "budget" || a.Project != "shop" || a.Percent != percent {
				t.Errorf("want %d%%, got %+v", percent, a)
			}
		}
		m.down()
		m.up()
		shop.curl(messagesURL) // it only warns, and has done so

		m.dev.curl(messagesURL, "-H", "authorization: Bearer sk-ant-oat01-made-up")
		m.dev.curl(messagesURL, "-H", "x-api-key: made-up")
		m.dev.curl(messagesURL, "-H", "x-api-key: made-up")
		if a := <-alerts; a.Kind != "billing" || a.Project != "dev" || !strings.Contains(m.dev.must("hmeter", "status"), "ran on a plan") {
			t.Errorf("%+v", a)
		}
		m.down()
		if notified := m.Sh("cat /home/dev/notified"); len(alerts) > 0 || strings.Count(notified, "dev --app-name=hmeter") != 3 {
			t.Errorf("%d more alerts; on the desktop:\n%s", len(alerts), notified)
		}
	})
}
