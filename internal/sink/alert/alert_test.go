package alert

import (
	"context"
	"io"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"

	"github.com/hmeter/hmeter/internal/data/budget"
	"github.com/hmeter/hmeter/internal/data/config"
)

func TestWebhookIsTriedAgainAndKeptSecret(t *testing.T) {
	bodies := make(chan string, 2)
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		body, _ := io.ReadAll(r.Body)
		bodies <- string(body)
		if len(bodies) == 1 {
			w.WriteHeader(http.StatusBadGateway)
		}
	}))
	c := config.Alerts{Desktop: new(false), Webhook: server.URL + "/hunter2"}
	if err := Send(t.Context(), c, 0, budget.Alert{Kind: "budget", Text: "<!channel>"}); err != nil || len(bodies) != 2 || !strings.Contains(<-bodies, `"text":"‹!channel›"`) {
		t.Errorf("%v after %d tries", err, len(bodies))
	}
	server.Close()
	ctx, cancel := context.WithCancel(t.Context())
	cancel()
	if err := Send(ctx, c, 0, budget.Alert{}); err == nil || strings.Contains(err.Error(), "hunter2") {
		t.Errorf("with the server gone: %v", err)
	}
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
