// Package otlp sends a span for each call to an OpenTelemetry receiver.
package otlp

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"net/http"
	"os"
	"strings"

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
	cursor   sink.Cursor
	batch    int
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
	found, err := s.load(ctx)
	if err == nil && !found {
		if s.cursor, err = sink.NewCursor(ctx, w.Reader); err == nil {
			_ = s.save() // if the disk is full, the first batch saves it
		}
	}
	return s, err
}

// load advances to the saved cursor. A daemon that is finishing its streams
// shares that with its successor.
func (s *Sender) load(ctx context.Context) (found bool, err error) {
	saved, err := s.store.Setting(ctx, cursorKey)
	var at sink.Cursor
	found = json.Unmarshal([]byte(saved), &at) == nil
	if found && at.Seq > s.cursor.Seq {
		s.cursor = at
	}
	return found, err
}

// Target returns the receiver's URL without what may be secret.
func (s *Sender) Target() string {
	u := s.client.url
	return u.Scheme + "://" + u.Host + "/" + strings.TrimPrefix(u.Path, "/")
}

// Close ends the idle connections.
func (s *Sender) Close() { s.client.transport.CloseIdleConnections() }

func (s *Sender) save() error {
	text, err := json.Marshal(s.cursor)
	if err != nil {
		return err
	}
	return s.store.Set(cursorKey, string(text))
}

// Send delivers the calls that are waiting.
func (s *Sender) Send(ctx context.Context, reached func(seq int64)) error {
	if _, err := s.load(ctx); err != nil {
		return err
	}
	for reached(s.cursor.Seq); ; {
		calls, after, err := s.cursor.Next(ctx, s.store.Reader, s.batch)
		if err != nil || after == s.cursor {
			return err
		}
		for _, r := range calls {
			if s.policy.Admit(r) {
				emit(ctx, s.tracer, r)
			}
		}
		err = cause(s.exporter.ExportSpans(ctx, s.ended.spans))
		s.ended.spans = nil
		status, answered := errors.AsType[statusError](err)
		if answered && status.StatusCode == http.StatusRequestEntityTooLarge && s.batch > 1 {
			s.batch /= 2
			continue
		}
		if err != nil && !errors.As(err, new(rejection)) {
			return fmt.Errorf("%s: %w", s.Target(), err)
		}
		s.cursor = after
		reached(after.Seq)
		if err = errors.Join(err, s.save()); err != nil {
			return err
		}
	}
}

// A collector keeps ended spans for the sender. The SDK's own batcher would
// drop them while the receiver is down.
type collector struct{ spans []sdktrace.ReadOnlySpan }

func (c *collector) OnStart(context.Context, sdktrace.ReadWriteSpan) {}
func (c *collector) OnEnd(s sdktrace.ReadOnlySpan)                   { c.spans = append(c.spans, s) }
func (c *collector) Shutdown(context.Context) error                  { return nil }
func (c *collector) ForceFlush(context.Context) error                { return nil }
