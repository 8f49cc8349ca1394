package otlp

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	collectorpb "go.opentelemetry.io/proto/otlp/collector/trace/v1"
	"google.golang.org/protobuf/proto"

	"github.com/hmeter/hmeter/internal/data/config"
	"github.com/hmeter/hmeter/internal/lab/storetest"
	"github.com/hmeter/hmeter/internal/query"
	"github.com/hmeter/hmeter/internal/sink"
	"github.com/hmeter/hmeter/store"
)

// A scripted receiver answers as it is told, and keeps the ids of the spans that it takes.
type scripted struct {
	config.OTLP
	mu       sync.Mutex
	answer   func(h http.Header, ids []string) int // nil for 200
	requests [][]byte                              // those that had spans
	taken    []string
}

func newScripted(t *testing.T) *scripted {
	r := new(scripted)
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, req *http.Request) {
		r.mu.Lock()
		defer r.mu.Unlock()
		var export collectorpb.ExportTraceServiceRequest
		body, err := io.ReadAll(req.Body)
		must(t, errors.Join(err, proto.Unmarshal(body, &export)))
		var ids []string
		for _, span := range export.ResourceSpans[0].ScopeSpans[0].Spans {
			ids = append(ids, attributes(span.Attributes)["hmeter.id"])
		}
		if len(ids) > 0 {
			r.requests = append(r.requests, body)
		}
		status := http.StatusOK
		if r.answer != nil {
			status = r.answer(w.Header(), ids)
		}
		if status == http.StatusOK {
			r.taken = append(r.taken, ids...)
		}
		w.WriteHeader(status)
	}))
	t.Cleanup(server.Close)
	r.Endpoint = server.URL
	return r
}

func (r *scripted) answerWith(answer func(http.Header, []string) int) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.answer = answer
}

// expect checks the spans taken since it was last called, and returns the requests.
func (r *scripted) expect(t *testing.T, want ...string) (requests [][]byte) {
	t.Helper()
	r.mu.Lock()
	defer r.mu.Unlock()
	if !slices.Equal(r.taken, want) {
		t.Errorf("got %q, want %q", r.taken, want)
	}
	requests, r.requests, r.taken = r.requests, nil, nil
	return requests
}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Error(err)
	}
}

func calls(t *testing.T, w *store.Writer, ids ...string) {
	for _, id := range ids {
		w.Put(store.Record{ID: id, Time: time.Unix(9, 0), Usage: store.Reported})
	}
	must(t, w.Flush(t.Context()))
}

func TestARefusedSpanIsDroppedAlone(t *testing.T) {
	for _, status := range []int{400, 403, 413, 422, 500} {
		t.Run(fmt.Sprint(status), func(t *testing.T) {
			r, w := newScripted(t), storetest.New(t)
			r.answerWith(func(_ http.Header, ids []string) int {
				if slices.Contains(ids, "bad") || slices.Contains(ids, "worse") {
					return status
				}
				return http.StatusOK
			})
			s := newSender(t, r.OTLP, w)
			calls(t, w, "a", "bad", "b", "c", "d", "worse", "e")
			if err := send(t, s); err == nil || send(t, s) != nil {
				t.Errorf("the drops give %v, or are reported twice", err)
			}
			requests := r.expect(t, "a", "b", "c", "d", "e")
			slices.SortFunc(requests, bytes.Compare)
			if n := len(requests); len(slices.CompactFunc(requests, bytes.Equal)) != n {
				t.Error("a request was repeated")
			}
			if got := newSender(t, r.OTLP, w).WithDrops(sink.Status{}); got.Dropped != 2 || !strings.Contains(got.LastDrop, "the receiver") {
				t.Errorf("after a restart: %+v", got)
			}
		})
	}
}

func TestSpansWaitForAReceiverThatTakesNothing(t *testing.T) {
	for status, retried := range map[int]bool{429: true, 502: true, 503: true, 504: true, 308: false, 401: false, 403: false, 404: false, 500: false} {
		t.Run(fmt.Sprint(status), func(t *testing.T) {
			r, w := newScripted(t), storetest.New(t)
			r.answerWith(func(http.Header, []string) int { return status })
			s := newSender(t, r.OTLP, w)
			calls(t, w, "a", "b")
			for range 3 {
				if err := send(t, s); err == nil || !strings.Contains(err.Error(), fmt.Sprint(status)) {
					t.Errorf("got %v", err)
				}
			}
			if n := len(r.expect(t)); retried && n != 3 || !retried && n != 1 {
				t.Errorf("the spans were sent %d times", n)
			}
			r.answerWith(nil)
			must(t, send(t, s))
			r.expect(t, "a", "b")
			if got := s.WithDrops(sink.Status{}); got.Dropped != 0 {
				t.Errorf("%+v", got)
			}
		})
	}
}

func TestRetryAfter(t *testing.T) {
	r, w := newScripted(t), storetest.New(t)
	s := newSender(t, r.OTLP, w)
	calls(t, w, "a")
	for value, want := range map[string]time.Duration{
		"": 0, "soon": 0, "-5": 0, "90": 90 * time.Second, "99999999999999999999": maxPause,
		"Tue, 01 Dec 2020 00:02:00 GMT": 2 * time.Minute, "Mon, 30 Nov 2020 00:00:00 GMT": 0,
	} {
		r.answerWith(func(h http.Header, _ []string) int {
			h.Set("Date", "Tue, 01 Dec 2020 00:00:00 GMT")
			h.Set("Retry-After", value)
			return http.StatusServiceUnavailable
		})
		if got, ok := errors.AsType[sink.Throttled](send(t, s)); !ok || got.Pause != want {
			t.Errorf("%q gives %v, want %v", value, got.Pause, want)
		}
	}
}

func TestEachCallIsSentOnceWhateverBefallsTheDatabase(t *testing.T) {
	path, backup := filepath.Join(t.TempDir(), "db"), filepath.Join(t.TempDir(), "backup")
	r, w := newScripted(t), storetest.Open(t, path)
	calls(t, w, "before")
	s := newSender(t, r.OTLP, w)
	step := func(want ...string) {
		t.Helper()
		must(t, send(t, s))
		r.expect(t, want...)
	}
	calls(t, w, "a")
	storetest.Copy(t, path, backup)
	calls(t, w, "b", "c")
	_, err := w.Update(t.Context(), query.Filter{}, func(*store.Record) bool { return true })
	must(t, err)
	step("a", "b", "c")

	calls(t, w, "waiting")
	storetest.Salvage(t, w, path)
	calls(t, w, "salvaged")
	step("waiting", "salvaged")

	calls(t, w, "waiting at exit")
	storetest.Salvage(t, w, path)
	s = newSender(t, r.OTLP, w)
	step("waiting at exit")

	storetest.Replace(t, backup, path)
	calls(t, w, "restored")
	step("restored")
	calls(t, w, "restarted")
	s = newSender(t, r.OTLP, w)
	step("restarted")

	restore := storetest.Backup(t, w.Reader)
	w = storetest.New(t)
	s = newSender(t, r.OTLP, w)
	calls(t, w, "before the merge")
	restore(w)
	_, err = w.Update(t.Context(), query.Filter{}, func(*store.Record) bool { return true })
	must(t, err)
	calls(t, w, "merged")
	must(t, send(t, s))
	r.expect(t, "before the merge", "merged")
}
