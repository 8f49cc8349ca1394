// Package otlp sends a span for each call to an OpenTelemetry receiver.
package otlp

import (
	"context"
	"encoding/json"
	"fmt"
	"os"
	"strings"
	"sync"

	"go.opentelemetry.io/otel/attribute"
	"go.opentelemetry.io/otel/exporters/otlp/otlptrace"
	"go.opentelemetry.io/otel/sdk/resource"
	sdktrace "go.opentelemetry.io/otel/sdk/trace"
	"go.opentelemetry.io/otel/trace"

	"github.com/hmeter/hmeter/internal/data/config"
	"github.com/hmeter/hmeter/internal/sink"
	"github.com/hmeter/hmeter/internal/version"
	"github.com/hmeter/hmeter/store"
)

const (
	maxBatch  = 512
	cursorKey = "otlp/feed"
)

// A Sender is a [sink.Sender] of spans. It is not safe for concurrent use.
type Sender struct {
	store    *store.Writer
	policy   sink.Policy
	client   *client
	exporter *otlptrace.Exporter
	tracer   trace.Tracer
	ended    collector
	batch    int

	cursor  sink.Cursor
	resumed bool // whether the saved cursor has been looked for

	pending [][]sdktrace.ReadOnlySpan // the requests that are left of a batch
	after   sink.Cursor               // the end of that batch
	shutOut bool                      // the receiver refuses any request
	refusal error                     // why spans were dropped, until Send has said so

	mu    sync.Mutex // guards changes to drops, and reading it outside Send
	drops drops
}

// drops are the spans that the receiver has refused for good.
type drops struct {
	Dropped  int64  `json:"dropped,omitempty"`
	LastDrop string `json:"last_drop,omitempty"`
}

// progress is what is saved under cursorKey.
type progress struct {
	sink.Cursor
	drops
}

// Disabled reports whether the OTEL_* variables turn the export of spans off.
func Disabled() bool {
	return strings.EqualFold(os.Getenv("OTEL_SDK_DISABLED"), "true") || os.Getenv("OTEL_TRACES_EXPORTER") == "none"
}

// New returns a sender that goes on where the last one ended. The first ever
// begins with the next call.
func New(ctx context.Context, cfg config.OTLP, w *store.Writer, policy sink.Policy) (*Sender, error) {
	client, err := newClient(cfg)
	if err != nil {
		return nil, err
	}
	self, err := resource.New(ctx, resource.WithTelemetrySDK(), resource.WithAttributes(
		attribute.String("service.name", "hmeter"), attribute.String("service.version", version.String()),
		attribute.String("host.name", policy.Machine),
	), resource.WithFromEnv())
	if err != nil {
		return nil, fmt.Errorf("OTEL_RESOURCE_ATTRIBUTES: %w", err)
	}
	s := &Sender{store: w, policy: policy, client: client, exporter: otlptrace.NewUnstarted(client), batch: maxBatch}
	s.tracer = sdktrace.NewTracerProvider(
		sdktrace.WithResource(self), sdktrace.WithIDGenerator(recordIDs{}), sdktrace.WithSpanProcessor(&s.ended),
	).Tracer("github.com/hmeter/hmeter")
	mark, _ := w.Mark() // it holds even if the disk is failing
	s.cursor = sink.CursorAt(mark)
	_ = s.resume(ctx) // Send tries again
	return s, nil
}

// resume takes up the saved cursor at first, and later if it is ahead: a daemon that is
// finishing its streams shares it with its successor. If the saved one is behind, as
// in a database that was restored or salvaged, it is replaced.
func (s *Sender) resume(ctx context.Context) error {
	salvaging, err := s.store.Salvaging(ctx)
	if salvaging {
		return sink.ErrSalvaging // the saved cursor may be yet to come
	}
	var text string
	if err == nil {
		text, err = s.store.Setting(ctx, cursorKey)
	}
	if err != nil {
		return err
	}
	var saved progress
	found := json.Unmarshal([]byte(text), &saved) == nil
	// At first the cursor is at a mark, and none that is of this database lies beyond that.
	if found && s.resumed == (saved.Seq > s.cursor.Seq) {
		s.cursor, s.pending = saved.Cursor, nil
	}
	s.resumed = true
	if saved.Dropped > s.drops.Dropped {
		s.mu.Lock()
		s.drops = saved.drops
		s.mu.Unlock()
	}
	if saved.Cursor != s.cursor {
		_ = s.save() // a full disk is no reason not to send
	}
	return nil
}

// WithDrops adds to a status what the receiver has refused. Any goroutine may call it.
func (s *Sender) WithDrops(status sink.Status) sink.Status {
	s.mu.Lock()
	defer s.mu.Unlock()
	status.Dropped, status.LastDrop = s.drops.Dropped, s.drops.LastDrop
	return status
}

// Target returns the receiver's URL without what may be secret.
func (s *Sender) Target() string {
	u := s.client.url
	return u.Scheme + "://" + u.Host + "/" + strings.TrimPrefix(u.Path, "/")
}

// Close ends the idle connections.
func (s *Sender) Close() { s.client.transport.CloseIdleConnections() }

func (s *Sender) save() error {
	text, err := json.Marshal(progress{s.cursor, s.drops})
	if err != nil {
		return err
	}
	return s.store.Set(cursorKey, string(text))
}

// Send delivers the calls that are waiting. If it had to drop some, it delivers the
// rest, and then returns the reason.
func (s *Sender) Send(ctx context.Context, reached func(seq int64)) error {
	if err := s.resume(ctx); err != nil {
		return err
	}
	for reached(s.cursor.Seq); ; reached(s.cursor.Seq) {
		if len(s.pending) == 0 {
			if err := s.readBatch(ctx); err != nil {
				return err
			}
		}
		if s.after == s.cursor {
			break
		}
		if err := s.deliver(ctx); err != nil {
			return s.explain(err)
		}
		s.cursor = s.after
		if err := s.save(); err != nil {
			return err
		}
	}
	refusal := s.refusal
	s.refusal = nil
	if refusal != nil {
		return s.explain(refusal)
	}
	return nil
}

// readBatch makes a pending request of the next calls.
func (s *Sender) readBatch(ctx context.Context) error {
	calls, after, err := s.cursor.Next(ctx, s.store.Reader, s.batch)
	for _, r := range calls {
		if s.policy.Admit(r) {
			emit(ctx, s.tracer, r)
		}
	}
	if len(s.ended.spans) > 0 {
		s.pending = append(s.pending, s.ended.spans)
	}
	s.after, s.ended.spans = after, nil
	return err
}

// A collector keeps ended spans for the sender. The SDK's own batcher would
// drop them while the receiver is down.
type collector struct{ spans []sdktrace.ReadOnlySpan }

func (c *collector) OnStart(context.Context, sdktrace.ReadWriteSpan) {}
func (c *collector) OnEnd(s sdktrace.ReadOnlySpan)                   { c.spans = append(c.spans, s) }
func (c *collector) Shutdown(context.Context) error                  { return nil }
func (c *collector) ForceFlush(context.Context) error                { return nil }
