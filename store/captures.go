package store

import (
	"context"
	"database/sql"
	"time"

	"github.com/hmeter/hmeter/internal/period"
)

// A capture is a time during which a writer's daemon was metering.
type capture struct{ since, until time.Time } // until is zero while it lasts

// SetCapturing notes that metering has begun or ended. While it lasts, the
// writer notes the time once a minute, so that after a crash its end is known
// to within that.
func (w *Writer) SetCapturing(on bool) {
	w.mu.Lock()
	q := &w.queue
	switch was := q.capturing(); {
	case on && !was:
		q.captures = append(q.captures, capture{since: w.now()})
	case was && !on:
		q.captures[len(q.captures)-1].until = w.now()
	}
	w.mu.Unlock()
	signal(w.wake)
}

func (q *queue) capturing() bool {
	return len(q.captures) > 0 && q.captures[len(q.captures)-1].until.IsZero()
}

func (w *Writer) capturing() bool {
	w.mu.Lock()
	defer w.mu.Unlock()
	return w.queue.capturing()
}

func (b *batch) putCapture(writer string, c capture, now time.Time) error {
	ended := !c.until.IsZero()
	if !ended {
		c.until = now
	}
	_, err := b.exec("INSERT INTO captures VALUES (?,?,?,?) ON CONFLICT DO UPDATE SET until = excluded.until, ended = excluded.ended",
		writer, c.since.UnixMicro(), c.until.UnixMicro(), ended)
	return err
}

// Coverage says how much of a period was metered.
type Coverage struct {
	Began time.Time     // when capture first ran; zero if it never has
	On    bool          // whether it runs now
	Ended time.Time     // when it last ran, if it is not on
	Off   time.Duration // how long it did not run, in the part of the period between Began and now
}

// Coverage returns how much of p was metered.
func (r *Reader) Coverage(ctx context.Context, p period.Period, now time.Time) (Coverage, error) {
	var c Coverage
	var covered time.Time // all before it is accounted for
	offUntil := func(t time.Time) {
		if off := (period.Period{Since: covered, Until: t}).Within(p).Within(period.Period{Until: now}); !covered.IsZero() {
			c.Off += max(off.Until.Sub(off.Since), 0)
		}
	}
	err := r.view(ctx, func(tx *sql.Tx) error {
		return each(tx, func(rows *sql.Rows) error {
			var writer string
			var since, until int64
			var ended bool
			if err := rows.Scan(&writer, &since, &until, &ended); err != nil {
				return err
			}
			if c.Began.IsZero() {
				c.Began = fromMicros(since)
			}
			offUntil(fromMicros(since))
			end := fromMicros(until)
			if !ended && r.alive(writer) {
				c.On, end = true, now
			}
			if end.After(covered) {
				covered = end
			}
			return nil
		}, "SELECT writer, since, until, ended FROM captures ORDER BY since")
	})
	if !c.On {
		c.Ended = covered
		offUntil(now)
	}
	return c, err
}
