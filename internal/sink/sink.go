// Package sink has what the senders of records share: what may be sent, and a
// loop that keeps one up to date. The store is their outbox, so a sink that is
// down holds nothing in memory and holds up nothing.
package sink

import (
	"context"
	"errors"
	"log/slog"
	"math/rand/v2"
	"sync"
	"time"

	"github.com/hmeter/hmeter/store"
)

// A Sender delivers the store's changes somewhere.
type Sender interface {
	// Send delivers all that is pending, and is cheap if nothing is. As it goes, it calls
	// reached with the sequence number of the last change delivered.
	Send(ctx context.Context, reached func(seq int64)) error
}

// A Throttled error says how long the receiver wants to be left alone.
type Throttled struct {
	Err   error
	Pause time.Duration
}

func (t Throttled) Error() string { return t.Err.Error() }

// Status is how a sink is doing.
type Status struct {
	Name      string
	Backlog   int64 // records waiting
	LastSent  time.Time
	LastError string // of the last attempt; "" if it worked
	Dropped   int64  // records that the receiver refused for good
	LastDrop  string // when and why the last was
}

// Update records the outcome of an attempt, and logs it if it differs from the last.
func (s *Status) Update(log *slog.Logger, err error) {
	if err == nil {
		if s.LastError != "" {
			log.Info("a sink works again", "sink", s.Name)
		}
		s.LastError, s.LastSent = "", time.Now().UTC()
	} else if s.LastError != err.Error() {
		log.Warn("a sink fails", "sink", s.Name, "error", err)
		s.LastError = err.Error()
	}
}

// WithBacklog returns s with Backlog set to the number of changes after seq.
func (s Status) WithBacklog(ctx context.Context, r *store.Reader, seq int64) Status {
	var err error
	if s.Backlog, err = r.Backlog(ctx, seq); err != nil {
		s.LastError = err.Error()
	}
	return s
}

const (
	batchDelay = time.Second // between sends, so that a busy machine sends batches
	minBackoff = time.Second
	maxBackoff = 2 * time.Minute
)

// A Follower keeps a sink up to date.
type Follower struct {
	store  *store.Writer
	sender Sender
	log    *slog.Logger
	key    string // of its cursor in the store
	// after is time.After; tests replace it.
	after func(time.Duration) <-chan time.Time

	mu     sync.Mutex // guards the rest
	seq    int64
	status Status
}

// NewFollower returns a follower, which does nothing until it is run. The target
// tells receivers apart and is stored, so it must hold no secret.
func NewFollower(name, target string, w *store.Writer, s Sender, log *slog.Logger) *Follower {
	return &Follower{store: w, sender: s, log: log, after: time.After, key: name + " " + target, status: Status{Name: name}}
}

// Run sends until ctx ends.
func (f *Follower) Run(ctx context.Context) {
	// The sender has its own cursor. This copy gives the backlog while the receiver is down.
	saved, _ := f.store.Cursor(ctx, f.key) // without it, all counts as waiting
	f.reached(saved)
	for retry, healthy := minBackoff, false; ctx.Err() == nil; {
		written := f.store.Written()
		before := f.position()
		err := f.sender.Send(ctx, f.reached)
		seq := f.position()
		if ctx.Err() == nil && (err != nil || !healthy || seq != before) {
			f.updateStatus(err)
		}
		if seq != saved && f.store.SetCursor(f.key, seq) == nil {
			saved = seq
		}
		pause := batchDelay
		healthy = err == nil
		if healthy || seq > before || errors.Is(err, ErrSalvaging) {
			retry = minBackoff
		}
		if healthy {
			select {
			case <-written:
			case <-ctx.Done():
			}
		} else {
			// Jitter keeps many machines from retrying at the same moment.
			pause, retry = retry/2+rand.N(retry/2), min(2*retry, maxBackoff)
			if throttled, ok := errors.AsType[Throttled](err); ok {
				pause = max(pause, throttled.Pause+rand.N(minBackoff))
			}
		}
		select {
		case <-f.after(pause):
		case <-ctx.Done():
		}
	}
}

// Finish makes a last attempt after Run has returned, unless the sink is failing.
func (f *Follower) Finish(ctx context.Context) {
	if s := f.Status(ctx); s.LastError == "" {
		f.updateStatus(f.sender.Send(ctx, f.reached))
	}
}

func (f *Follower) reached(seq int64) {
	f.mu.Lock()
	defer f.mu.Unlock()
	f.seq = seq
}

func (f *Follower) position() int64 {
	f.mu.Lock()
	defer f.mu.Unlock()
	return f.seq
}

func (f *Follower) updateStatus(err error) {
	f.mu.Lock()
	defer f.mu.Unlock()
	f.status.Update(f.log, err)
}

// Status returns how the sink is doing.
func (f *Follower) Status(ctx context.Context) Status {
	f.mu.Lock()
	s, seq := f.status, f.seq
	f.mu.Unlock()
	return s.WithBacklog(ctx, f.store.Reader, seq)
}
