package alert

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"path/filepath"
	"sync"
	"sync/atomic"
	"syscall"
	"time"

	"github.com/hmeter/hmeter/internal/base/syncutil"
	"github.com/hmeter/hmeter/internal/base/tty"
	"github.com/hmeter/hmeter/internal/data/budget"
	"github.com/hmeter/hmeter/internal/data/config"
	"github.com/hmeter/hmeter/internal/data/control"
	"github.com/hmeter/hmeter/store"
)

const (
	// The pause after a failure doubles from the first to the longest. That is also
	// how often an outbox is looked at for what another daemon has left.
	firstPause, longestPause = time.Second, 30 * time.Second
	// closeGrace is how long an exit waits for deliveries.
	closeGrace = 3 * time.Second
	day        = 24 * time.Hour
)

// A Sender empties the outboxes. An alert leaves one only once it has been
// delivered, or has grown too old.
type Sender struct {
	db    *store.Writer
	log   *slog.Logger
	state string // the folder of the locks

	desktop, webhook *channel

	closing chan struct{}
	cancel  context.CancelFunc
	running sync.WaitGroup
}

// A channel is one way of delivery. Neither holds up the other.
type channel struct {
	outbox  budget.Outbox
	maxAge  time.Duration
	deliver func(context.Context, budget.Alert) error
	due     syncutil.Signal
	// delivered holds the ids of the alerts that could not be taken out of the outbox.
	delivered map[string]bool
	failure   atomic.Pointer[error] // of the last round
}

// Start returns a running sender, which the caller must close. It asks for the current
// config at each attempt, and keeps its locks in the folder state.
func Start(state string, current func() config.Alerts, owner int, db *store.Writer, log *slog.Logger) *Sender {
	ctx, cancel := context.WithCancel(context.Background())
	s := &Sender{db: db, log: log, state: state, closing: make(chan struct{}), cancel: cancel}
	s.desktop = s.open(ctx, budget.Desktop, day, func(ctx context.Context, a budget.Alert) error {
		if on := current().Desktop; on != nil && !*on {
			return nil
		}
		return notify(ctx, owner, a.Text)
	})
	s.webhook = s.open(ctx, budget.Webhook, 30*day, func(ctx context.Context, a budget.Alert) error {
		if url := current().Webhook; url != "" {
			return post(ctx, url, a)
		}
		return nil
	})
	return s
}

func (s *Sender) open(ctx context.Context, o budget.Outbox, maxAge time.Duration, deliver func(context.Context, budget.Alert) error) *channel {
	c := &channel{outbox: o, maxAge: maxAge, deliver: deliver, due: syncutil.NewSignal(), delivered: map[string]bool{}}
	s.running.Go(func() { s.run(ctx, c) })
	return c
}

// Wake says that there is a new alert.
func (s *Sender) Wake() {
	s.desktop.due.Send()
	s.webhook.due.Send()
}

// Close makes one last, short attempt. What is left waits for the next daemon.
func (s *Sender) Close() {
	close(s.closing)
	defer time.AfterFunc(closeGrace, s.cancel).Stop()
	s.running.Wait()
	s.cancel()
}

func (s *Sender) run(ctx context.Context, c *channel) {
	for backoff, last := firstPause, false; ; {
		err := s.round(ctx, c)
		if !errors.Is(err, errBusy) {
			if was := c.failure.Swap(&err); err != nil && (was == nil || *was == nil) {
				s.log.Warn("deliver a warning; it will be tried again", "to", c.outbox, "error", err)
			}
		}
		if last {
			return
		}
		pause := longestPause
		if err == nil {
			backoff = firstPause
		} else {
			pause, backoff = backoff, min(2*backoff, longestPause)
		}
		select {
		case <-s.closing:
			last = true
		case <-c.due:
		case <-time.After(pause):
		}
	}
}

var errBusy = errors.New("another daemon is delivering")

// round delivers what waits, in order, until an attempt fails.
func (s *Sender) round(ctx context.Context, c *channel) error {
	if alerts, err := c.outbox.Unsent(ctx, s.db.Reader); err != nil || len(alerts) == 0 {
		return err
	}
	// In a takeover two daemons run. Without the lock, as on a full disk, twice is better than never.
	if lock, err := os.OpenFile(filepath.Join(s.state, string(c.outbox)+".lock"), os.O_RDWR|os.O_CREATE, 0o600); err == nil {
		defer lock.Close()
		if errors.Is(syscall.Flock(int(lock.Fd()), syscall.LOCK_EX|syscall.LOCK_NB), syscall.EWOULDBLOCK) {
			return errBusy
		}
	}
	alerts, failure := c.outbox.Unsent(ctx, s.db.Reader) // the other may have just delivered some
	for _, a := range alerts {
		err := s.send(ctx, c, a)
		if err != nil && !errors.Is(err, errRefused) {
			return err
		}
		failure = cmp.Or(failure, err)
	}
	return failure
}

func (s *Sender) send(ctx context.Context, c *channel, a budget.Alert) error {
	if !c.delivered[a.ID] {
		ctx, cancel := context.WithTimeout(ctx, attemptTimeout)
		defer cancel()
		if err := c.deliver(ctx, a); err != nil && time.Since(a.Time) < c.maxAge {
			return err
		} else if err != nil {
			s.log.Error("give up on a warning", "to", c.outbox, "raised", a.Time, "error", err)
		}
		c.delivered[a.ID] = true
	}
	if err := c.outbox.Remove(s.db, a); err != nil {
		return err
	}
	delete(c.delivered, a.ID)
	return nil
}

// Describe adds to the status.
func (s *Sender) Describe(ctx context.Context, status *control.Status) {
	failure := s.webhook.failure.Load()
	if failure == nil || *failure == nil {
		return
	}
	if alerts, _ := budget.Webhook.Unsent(ctx, s.db.Reader); len(alerts) > 0 { // other notes tell of a store that fails
		text := fmt.Sprintf("%s did not reach the webhook, and will be tried again: %v", tty.Count(int64(len(alerts)), "warning"), *failure)
		status.Notes = append(status.Notes, control.Note{Code: "webhook", Text: text, Fix: "check webhook under [alerts] in the config"})
	}
}
