package otlp

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"slices"
	"strconv"
	"time"

	tracepb "go.opentelemetry.io/proto/otlp/trace/v1"

	"github.com/hmeter/hmeter/internal/sink"
)

// maxPause bounds Retry-After, so that one wrong answer does not end the export.
const maxPause = time.Hour

// retryable reports whether OTLP lets a request be sent again after this answer.
func (e statusError) retryable() bool {
	return slices.Contains([]int{
		http.StatusTooManyRequests, http.StatusBadGateway, http.StatusServiceUnavailable, http.StatusGatewayTimeout,
	}, e.StatusCode)
}

// blamesData reports whether the answer is about what the request held.
func (e statusError) blamesData() bool {
	return slices.Contains([]int{http.StatusBadRequest, http.StatusRequestEntityTooLarge, http.StatusUnprocessableEntity}, e.StatusCode)
}

// blamesSettings reports whether the answer is about the endpoint or the headers.
func (e statusError) blamesSettings() bool {
	return e.StatusCode < 400 || slices.Contains([]int{
		http.StatusUnauthorized, http.StatusPaymentRequired, http.StatusNotFound, http.StatusMethodNotAllowed,
		http.StatusProxyAuthRequired, http.StatusUnsupportedMediaType,
	}, e.StatusCode)
}

// retryAfter returns the pause that the answer asks for, in seconds or as a date.
func (e statusError) retryAfter() time.Duration {
	value := e.Header.Get("Retry-After")
	seconds, err := strconv.ParseUint(value, 10, 31)
	if err == nil || errors.Is(err, strconv.ErrRange) {
		return min(time.Duration(seconds)*time.Second, maxPause)
	}
	until, err := http.ParseTime(value)
	if err != nil {
		return 0
	}
	now, err := http.ParseTime(e.Header.Get("Date")) // the receiver's clock may differ from this one
	if err != nil {
		now = time.Now()
	}
	return min(max(until.Sub(now), 0), maxPause)
}

// deliver sends the pending requests, until one has to wait. A request that OTLP forbids
// to repeat is not: its halves take its place, until the spans at fault stand alone and
// are dropped. But if the receiver would refuse any request, all spans wait.
func (s *Sender) deliver(ctx context.Context) error {
	if s.shutOut {
		if err := s.probe(ctx); err != nil {
			return err
		}
	}
	for len(s.pending) > 0 {
		spans := s.pending[0]
		err := cause(s.exporter.ExportSpans(ctx, spans))
		partial, partly := errors.AsType[rejection](err)
		status, answered := errors.AsType[statusError](err)
		switch {
		case err == nil:
		case partly:
			s.drop(min(partial.spans, int64(len(spans))), err)
		case !answered || status.retryable():
			return err
		case status.blamesSettings():
			s.shutOut = true
			return err
		default:
			if !status.blamesData() {
				if err := s.probe(ctx); err != nil {
					return err
				}
			}
			if len(spans) == 1 {
				s.drop(1, err)
				break
			}
			half := (len(spans) + 1) / 2
			s.pending = slices.Insert(s.pending, 1, spans[:half], spans[half:])
			if status.StatusCode == http.StatusRequestEntityTooLarge {
				s.batch = min(s.batch, half)
			}
		}
		s.pending = slices.Delete(s.pending, 0, 1)
	}
	return nil
}

// probe sends a request without spans, and fails if not even that gets in.
func (s *Sender) probe(ctx context.Context) error {
	err := cause(s.client.UploadTraces(ctx, []*tracepb.ResourceSpans{{ScopeSpans: []*tracepb.ScopeSpans{{}}}}))
	status, answered := errors.AsType[statusError](err)
	if answered && status.blamesData() || errors.As(err, new(rejection)) {
		err = nil // it was let in, and then found empty
	}
	s.shutOut = err != nil
	return err
}

// drop counts spans that the receiver will never have.
func (s *Sender) drop(spans int64, why error) {
	s.refusal = why
	s.mu.Lock()
	defer s.mu.Unlock()
	s.drops = drops{s.drops.Dropped + spans, fmt.Sprintf("on %s: %v", time.Now().Format("2 Jan 2006 15:04"), why)}
}

// explain names the receiver in an error of delivery, with the pause that it asks for.
func (s *Sender) explain(err error) error {
	err = fmt.Errorf("%s: %w", s.Target(), err)
	if status, answered := errors.AsType[statusError](err); answered && status.retryable() {
		return sink.Throttled{Err: err, Pause: status.retryAfter()}
	}
	return err
}
