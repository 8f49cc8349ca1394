package alert

import (
	"errors"
	"io"
	"log/slog"
	"net/http"
	"net/http/httptest"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/hmeter/hmeter/internal/data/budget"
	"github.com/hmeter/hmeter/internal/data/config"
	"github.com/hmeter/hmeter/internal/data/control"
	"github.com/hmeter/hmeter/internal/lab/labtest"
	"github.com/hmeter/hmeter/internal/lab/storetest"
	"github.com/hmeter/hmeter/store"
)

// A rig is a data folder, and a webhook that answers with status, or for 0 not at all.
type rig struct {
	t      *testing.T
	state  string
	db     *store.Writer
	server *httptest.Server
	status atomic.Int64
	bodies chan string
}

func newRig(t *testing.T, status int64) *rig {
	dir := t.TempDir()
	r := &rig{t: t, state: dir, db: storetest.Open(t, dir+"/db"), bodies: make(chan string, 100)}
	r.status.Store(status)
	r.server = httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, req *http.Request) {
		body, _ := io.ReadAll(req.Body)
		status := int(r.status.Load())
		r.bodies <- string(body)
		switch {
		case strings.Contains(string(body), "odious"):
			w.WriteHeader(http.StatusBadRequest)
		case status == 0:
			<-req.Context().Done()
		default:
			w.WriteHeader(status)
		}
	}))
	t.Cleanup(r.server.Close)
	return r
}

func (r *rig) start() *Sender {
	c := config.Alerts{Desktop: new(false), Webhook: r.server.URL + "/hunter2"}
	return Start(r.state, func() config.Alerts { return c }, 0, r.db, slog.New(slog.DiscardHandler))
}

func (r *rig) raise(model string) {
	if _, err := budget.CapWarning(r.db, &store.Record{Model: model}); err != nil {
		r.t.Fatal(err)
	}
}

func (r *rig) unsent() int {
	alerts, err := budget.Webhook.Unsent(r.t.Context(), r.db.Reader)
	if err != nil {
		r.t.Fatal(err)
	}
	return len(alerts)
}

func TestWebhookIsTriedAgainAndKeptSecret(t *testing.T) {
	t.Parallel()
	r := newRig(t, http.StatusBadGateway)
	r.raise("<!channel>")
	s := r.start()
	defer s.Close()
	first := <-r.bodies
	r.status.Store(http.StatusOK)
	labtest.Eventually(t, "the delivery", func() bool { return r.unsent() == 0 })
	if second := <-r.bodies; second != first || !strings.Contains(first, `"text":"‹!channel›`) {
		t.Errorf("got %s and then %s", first, second)
	}
	r.server.Close()
	r.raise("m")
	s.Wake()
	var status control.Status
	labtest.Eventually(t, "the status to tell", func() bool {
		s.Describe(t.Context(), &status)
		return len(status.Notes) > 0
	})
	if text := status.Notes[0].Line(); !strings.Contains(text, "1 warning") || strings.Contains(text, "hunter2") {
		t.Errorf("with the server gone: %s", text)
	}
}

func TestAnExitLeavesAWarningToTheNextDaemon(t *testing.T) {
	t.Parallel()
	r := newRig(t, 0)
	r.raise("m")
	old := r.start()
	<-r.bodies
	r.status.Store(http.StatusOK)
	// While the old daemon's attempt hangs, the new one leaves the warning alone.
	next := r.start()
	defer next.Close()
	if err := next.round(t.Context(), next.webhook); !errors.Is(err, errBusy) {
		t.Errorf("beside the old daemon: %v", err)
	}
	old.Close()
	next.Wake()
	labtest.Eventually(t, "the delivery", func() bool { return r.unsent() == 0 })
	if len(r.bodies) != 1 {
		t.Errorf("it was delivered %d times", len(r.bodies))
	}
}

func TestARefusedWarningHoldsUpNoOther(t *testing.T) {
	t.Parallel()
	r := newRig(t, http.StatusOK)
	r.raise("odious")
	r.raise("fine")
	defer r.start().Close()
	if first, second := <-r.bodies, <-r.bodies; !strings.Contains(first, "odious") || !strings.Contains(second, "fine") {
		t.Errorf("got %s and then %s", first, second)
	}
	labtest.Eventually(t, "only the refused one to wait", func() bool { return r.unsent() == 1 })
}

func TestDesktopTextStaysText(t *testing.T) {
	const text = `-e "<b>" & do shell script`
	for goos, want := range map[string]string{"darwin": text, "linux": "-e &#34;&lt;b&gt;&#34; &amp; do shell script"} {
		argv := desktopCommand(goos, "501", text)
		if rest := strings.Join(argv[:len(argv)-1], " "); argv[len(argv)-1] != want || !strings.Contains(rest, " --") || strings.Contains(rest, "shell") {
			t.Errorf("%s: %q", goos, argv)
		}
	}
}
