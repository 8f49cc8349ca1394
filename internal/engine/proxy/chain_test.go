package proxy

import (
	"io"
	"net/http"
	"net/http/httptest"
	"testing"

	"github.com/hmeter/hmeter/internal/engine/caller"
	"github.com/hmeter/hmeter/internal/engine/gap"
)

// A step writes its name into the answer, and ends it there if it objects.
type step struct {
	name    string
	mode    Mode
	objects bool
}

func (s step) Mode(*caller.Caller, string) Mode { return s.mode }

func (s step) Wrap(_ *Session, next http.Handler) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		_, _ = io.WriteString(w, s.name)
		if !s.objects {
			next.ServeHTTP(w, r)
		}
	})
}

func (s step) Reject(*Session, gap.Cause) string { return map[bool]string{true: s.name}[s.objects] }

func TestAChainRunsInOrder(t *testing.T) {
	provider := http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) { _, _ = io.WriteString(w, "!") })
	for _, c := range []struct {
		chain          Chain
		mode           Mode
		path, objector string
	}{
		{nil, Relay, "!", ""},
		{Chain{step{name: "a"}, step{name: "b", mode: Intercept}}, Intercept, "ab!", ""},
		{Chain{step{"a", Offline, false}, step{"b", Intercept, true}, step{"c", Relay, true}}, Offline, "ab", "b"},
	} {
		w := httptest.NewRecorder()
		c.chain.Wrap(&Session{}, provider).ServeHTTP(w, httptest.NewRequest(http.MethodGet, "/", nil))
		mode, objector := c.chain.Mode(nil, ""), c.chain.Reject(&Session{}, gap.Cause{})
		if mode != c.mode || w.Body.String() != c.path || objector != c.objector {
			t.Errorf("%v: got mode %d, the path %q and the objector %q", c.chain, mode, w.Body, objector)
		}
	}
}
