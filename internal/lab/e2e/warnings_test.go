//go:build linux

package e2e

import (
	"io"
	"net/http"
	"net/http/httptest"
	"os"
	"slices"
	"strings"
	"sync/atomic"
	"syscall"
	"testing"

	"github.com/hmeter/hmeter/internal/data/budget"
	"github.com/hmeter/hmeter/internal/lab/labtest"
	"github.com/hmeter/hmeter/store"
)

func TestWarningsOutlastAnOutageAndACrash(t *testing.T) {
	onMachine(t, func(t *testing.T, m *machine) {
		var works atomic.Bool
		kinds := make(chan string, 10)
		server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			if !works.Load() {
				w.WriteHeader(http.StatusServiceUnavailable)
				return
			}
			body, _ := io.ReadAll(r.Body)
			kinds <- decode[budget.Alert](t, string(body)).Kind
		}))
		defer server.Close()
		m.configure("[alerts]\nwebhook = '" + server.URL + "'\n")
		// As for an owner who is not logged in, it fails until the file is there.
		m.root.write("/run/bin/notify-send", "#!/bin/sh\ntest -e /home/dev/notified && echo \"$*\" >>/home/dev/notified\n")
		m.Sh("chmod +x /run/bin/notify-send")
		m.root = m.root.with("PATH=/run/bin:" + os.Getenv("PATH"))
		unsent := func(o budget.Outbox, n int) {
			t.Helper()
			labtest.Eventually(t, "the outbox of the "+string(o), func() bool {
				alerts, err := o.Unsent(t.Context(), store.NewReader("/var/lib/hmeter/data/hmeter.db"))
				return err == nil && len(alerts) == n
			})
		}

		pid := m.up()
		m.dev.must("hmeter", "budget", "set", "1", "--block", "--warn", "1")
		m.dev.curl(messagesURL, "-H", "authorization: Bearer sk-ant-oat01-made-up")
		m.dev.curl(messagesURL, "-H", "x-api-key: made-up")
		m.dev.must("curl", "-sS", "-H", "content-type: application/json", "-d", strings.Replace(messageBody, "claude-sonnet-4-5", "made-up", 1), messagesURL)
		unsent(budget.Webhook, 3)
		unsent(budget.Desktop, 3)
		labtest.Eventually(t, "status to tell", func() bool { return strings.Contains(m.dev.run("hmeter", "status").stdout, "3 warnings did not reach") })
		m.kill(pid, syscall.SIGKILL)
		m.awaitExit(pid)

		m.dev.write("notified", "")
		m.up()
		unsent(budget.Desktop, 0)
		m.down()
		works.Store(true)
		m.up()
		unsent(budget.Webhook, 0)
		m.down()
		var got []string
		for len(kinds) > 0 {
			got = append(got, <-kinds)
		}
		slices.Sort(got)
		notified, log := m.Sh("cat /home/dev/notified"), m.dev.must("hmeter", "logs", "-n", "1000")
		if !slices.Equal(got, []string{"billing", "budget", "unpriced"}) || strings.Count(notified, "\n") != 3 || strings.Count(log, "has no price") != 1 {
			t.Errorf("the webhook got %q, and the desktop:\n%s", got, notified)
		}
	})
}
