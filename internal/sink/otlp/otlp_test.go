package otlp

import (
	"compress/gzip"
	"encoding/pem"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/google/go-cmp/cmp"
	collectorpb "go.opentelemetry.io/proto/otlp/collector/trace/v1"
	commonpb "go.opentelemetry.io/proto/otlp/common/v1"
	tracepb "go.opentelemetry.io/proto/otlp/trace/v1"
	"google.golang.org/protobuf/proto"

	"github.com/hmeter/hmeter/internal/data/config"
	"github.com/hmeter/hmeter/internal/lab/storetest"
	"github.com/hmeter/hmeter/internal/money"
	"github.com/hmeter/hmeter/internal/sink"
	"github.com/hmeter/hmeter/store"
)

type receiver struct {
	t *testing.T

	mu       sync.Mutex
	status   int // to answer with, if not 0
	limit    int // of spans in a request, if not 0
	reject   int64
	request  *http.Request
	resource map[string]string
	spans    []*tracepb.Span
}

func (r *receiver) with(do func()) {
	r.mu.Lock()
	defer r.mu.Unlock()
	do()
}

func (r *receiver) ServeHTTP(w http.ResponseWriter, req *http.Request) {
	r.mu.Lock()
	defer r.mu.Unlock()
	body, err := io.Reader(req.Body), error(nil)
	if req.Header.Get("Content-Encoding") == "gzip" {
		body, err = gzip.NewReader(body)
	}
	var data []byte
	if err == nil {
		data, err = io.ReadAll(body)
	}
	var export collectorpb.ExportTraceServiceRequest
	if err != nil || proto.Unmarshal(data, &export) != nil || len(export.ResourceSpans) != 1 {
		r.t.Errorf("not an export request: %v", err)
		return
	}
	spans := export.ResourceSpans[0].ScopeSpans[0].Spans
	switch {
	case r.status != 0:
		w.WriteHeader(r.status)
	case r.limit != 0 && len(spans) > r.limit:
		w.WriteHeader(http.StatusRequestEntityTooLarge)
	default:
		r.request, r.resource, r.spans = req, attributes(export.ResourceSpans[0].Resource.Attributes), append(r.spans, spans...)
		answer, _ := proto.Marshal(&collectorpb.ExportTraceServiceResponse{
			PartialSuccess: &collectorpb.ExportTracePartialSuccess{RejectedSpans: r.reject, ErrorMessage: "a note"},
		})
		_, _ = w.Write(answer)
	}
}

func attributes(list []*commonpb.KeyValue) map[string]string {
	m := map[string]string{}
	for _, kv := range list {
		switch v := kv.Value.Value.(type) {
		case *commonpb.AnyValue_StringValue:
			m[kv.Key] = v.StringValue
		case *commonpb.AnyValue_IntValue:
			m[kv.Key] = fmt.Sprint("int ", v.IntValue)
		case *commonpb.AnyValue_DoubleValue:
			m[kv.Key] = fmt.Sprint("double ", v.DoubleValue)
		}
	}
	return m
}

func newSender(t *testing.T, cfg config.OTLP, w *store.Writer) *Sender {
	t.Helper()
	s, err := New(t.Context(), cfg, w, sink.NewPolicy(config.Share{Machine: "ana", WithholdPaths: true, WithholdProjects: []string{"private"}}))
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(s.Close)
	return s
}

func send(t *testing.T, s *Sender) error { return s.Send(t.Context(), func(int64) {}) }

func TestSpans(t *testing.T) {
	r := &receiver{t: t}
	server := httptest.NewTLSServer(r)
	defer server.Close()
	root := filepath.Join(t.TempDir(), "root.pem")
	if err := os.WriteFile(root, pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: server.Certificate().Raw}), 0o600); err != nil {
		t.Fatal(err)
	}
	for name, value := range map[string]string{
		"EXPORTER_OTLP_ENDPOINT": server.URL + "/base/", "EXPORTER_OTLP_TRACES_HEADERS": "api-key = a%20b+c=, x=y",
		"EXPORTER_OTLP_COMPRESSION": "gzip", "EXPORTER_OTLP_CERTIFICATE": root, "SERVICE_NAME": "spend", "RESOURCE_ATTRIBUTES": "team=web",
	} {
		t.Setenv("OTEL_"+name, value)
	}
	at := time.Date(2026, 12, 1, 0, 0, 0, 0, time.UTC)
	w := storetest.New(t, store.Record{ID: "earlier", Time: at, Usage: store.Reported})
	s := newSender(t, config.OTLP{}, w)
	storetest.Fill(t, w, slices.Values([]store.Record{
		{
			ID: "a", Time: at, Host: "bedrock.example", Path: "/model/m/converse", Status: 200, Provider: "bedrock", Model: "m\xff",
			Tokens: store.Tokens{Input: 1, CacheRead: 20, CacheWrite: 300, Output: 7, Reasoning: 2}, Usage: store.Reported,
			Cost: new(3 * money.Cent), Billing: store.API, Origin: store.Origin{Project: "shop", Cwd: "/home/ana"}, Session: "s",
			FirstByteMS: 250, DurationMS: 1500,
		},
		{ID: "b", Time: at, Path: "/v1/embeddings", Status: 429, Model: "e", Usage: store.None},
		{ID: "c", Time: at, Usage: store.Reported, Origin: store.Origin{Project: "private"}},
	}))
	if err := send(t, s); err != nil {
		t.Fatal(err)
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	if len(r.spans) != 2 || r.request.URL.Path != "/base/v1/traces" || r.request.Header.Get("Api-Key") != "a b+c=" {
		t.Fatalf("%d spans to %s with %v", len(r.spans), r.request.URL, r.request.Header)
	}
	if r.resource["service.name"] != "spend" || r.resource["team"] != "web" || r.resource["host.name"] != "ana" {
		t.Errorf("resource %v", r.resource)
	}
	a, b := r.spans[0], r.spans[1]
	if diff := cmp.Diff(map[string]string{
		"gen_ai.operation.name": "chat", "gen_ai.provider.name": "aws.bedrock", "gen_ai.request.model": "m\ufffd", "gen_ai.response.model": "m\ufffd",
		"gen_ai.conversation.id": "s", "gen_ai.usage.input_tokens": "int 321", "gen_ai.usage.cache_read.input_tokens": "int 20",
		"gen_ai.usage.cache_creation.input_tokens": "int 300", "gen_ai.usage.output_tokens": "int 7", "gen_ai.usage.reasoning.output_tokens": "int 2",
		"gen_ai.response.time_to_first_chunk": "double 0.25", "server.address": "bedrock.example", "http.response.status_code": "int 200",
		"hmeter.id": "a", "hmeter.project": "shop", "hmeter.usage": "reported", "hmeter.billing": "api", "hmeter.cost_usd": "double 0.03",
	}, attributes(a.Attributes)); diff != "" {
		t.Error(diff)
	}
	if a.Kind != tracepb.Span_SPAN_KIND_CLIENT || a.StartTimeUnixNano != uint64(at.UnixNano()) || a.EndTimeUnixNano-a.StartTimeUnixNano != 1.5e9 {
		t.Errorf("span %v", a)
	}
	if got := attributes(b.Attributes); b.Name != "embeddings e" || b.Status.Code != tracepb.Status_STATUS_CODE_ERROR ||
		got["error.type"] != "429" || got["gen_ai.usage.input_tokens"] != "" || slices.Equal(a.TraceId, b.TraceId) {
		t.Errorf("span %v", b)
	}
}

func TestAFailingReceiverLosesNothing(t *testing.T) {
	r := &receiver{t: t, status: http.StatusUnauthorized}
	server := httptest.NewServer(r)
	defer server.Close()
	cfg, w := config.OTLP{Endpoint: strings.Replace(server.URL, "//", "//me:hunter2@", 1) + "?key=hunter2"}, storetest.New(t)
	s := newSender(t, cfg, w)
	add := func(from, to int) {
		storetest.Fill(t, w, func(yield func(store.Record) bool) {
			for i := from; i < to && yield(store.Record{ID: fmt.Sprint(i), Time: time.Unix(9, 0), Usage: store.Reported}); i++ {
			}
		})
	}
	add(0, 600)
	if err := send(t, s); err == nil || !strings.Contains(err.Error(), "401") || strings.Contains(s.Target(), "hunter2") {
		t.Errorf("%s: %v", s.Target(), err)
	}
	r.with(func() { r.status, r.limit = 0, 200 })
	if err := send(t, newSender(t, cfg, w)); err != nil { // as after a restart
		t.Fatal(err)
	}
	add(600, 601)
	r.with(func() { r.reject = 1 })
	s = newSender(t, cfg, w)
	if err := send(t, s); err == nil || !strings.Contains(err.Error(), "rejected 1") || send(t, s) != nil {
		t.Errorf("a rejection gives %v, or is repeated", err)
	}
	r.with(func() {
		if len(r.spans) != 601 {
			t.Errorf("got %d spans, want 601", len(r.spans))
		}
	})
	server.Close()
	add(601, 602)
	if err := send(t, s); err == nil || strings.Contains(err.Error(), "hunter2") {
		t.Errorf("with no receiver: %v", err)
	}
}

func TestTheURLIsSentWholeAndNoRedirectIsFollowed(t *testing.T) {
	for suffix, want := range map[string]string{"?key=a": "/?key=a", "/a%2Fb/?key=a": "/a%2Fb/?key=a"} {
		requests := make(chan *http.Request, 16)
		server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, req *http.Request) {
			requests <- req
			w.Header().Set("Retry-After", "7")
			http.Redirect(w, req, "/elsewhere", http.StatusTemporaryRedirect)
		}))
		defer server.Close()
		t.Setenv("OTEL_EXPORTER_OTLP_TRACES_ENDPOINT", strings.Replace(server.URL, "//", "//me:hunter2@", 1)+suffix)
		t.Setenv("OTEL_EXPORTER_OTLP_HEADERS", "team=env")
		w := storetest.New(t)
		s := newSender(t, config.OTLP{Headers: map[string]string{"TEAM": "config"}}, w)
		storetest.Fill(t, w, slices.Values([]store.Record{{ID: "a", Time: time.Unix(9, 0), Usage: store.Reported}}))
		err := send(t, s)
		status, ok := errors.AsType[statusError](err)
		if !ok || status.Header.Get("Retry-After") != "7" || len(requests) != 1 {
			t.Fatalf("%d requests end in %v", len(requests), err)
		}
		if want := s.Target() + ": the receiver answered 307 Temporary Redirect; check the endpoint and its log"; err.Error() != want {
			t.Errorf("got %q, want %q", err, want)
		}
		req := <-requests
		if _, password, _ := req.BasicAuth(); req.RequestURI != want || password != "hunter2" || req.Header.Get("Team") != "config" {
			t.Errorf("a request for %s with %v", req.RequestURI, req.Header)
		}
	}
}

func TestWrongSettingsAreNamed(t *testing.T) {
	for _, name := range []string{"ENDPOINT", "PROTOCOL", "HEADERS", "TIMEOUT", "CERTIFICATE", "CLIENT_CERTIFICATE"} {
		t.Run(name, func(t *testing.T) {
			t.Setenv("OTEL_EXPORTER_OTLP_"+name, "wrong")
			if _, err := newClient(config.OTLP{}); err == nil || !strings.Contains(err.Error(), name) {
				t.Errorf("got %v", err)
			}
		})
	}
}
