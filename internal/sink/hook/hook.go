// Package hook passes records to a configured command, as lines of JSON. A command
// that is slow or fails loses records, which are counted; it never delays a call.
package hook

import (
	"context"
	"encoding/json"
	"io"
	"sync"
	"time"

	"github.com/hmeter/hmeter/internal/data/config"
	"github.com/hmeter/hmeter/store"
)

const (
	// MaxWaiting bounds the records that wait for one command.
	MaxWaiting = 4096
	// gracePeriod is how long a command gets, at shutdown, for what is waiting.
	gracePeriod = 3 * time.Second
	// restartDelay is the pause before a stream's command is started again.
	restartDelay = time.Second
)

// A Hook passes records to one command, on a goroutine of its own.
type Hook struct {
	config config.Hook
	owner  int
	match  func(*store.Record) (bool, error)

	queue  chan *store.Record
	ctx    context.Context // ends the command
	cancel context.CancelFunc
	done   chan struct{}
	stream *process // used by the goroutine alone

	mu     sync.Mutex
	health Health
}

// Health says how a hook is doing.
type Health struct {
	Lost    int64  // records that the command did not get, or failed on
	Problem string // why the last one was lost; cleared by a success
}

// Start starts a hook whose command runs as the user owner, for the records that
// match selects. The command itself starts with the first of them.
func Start(c config.Hook, owner int, match func(*store.Record) (bool, error)) *Hook {
	h := &Hook{config: c, owner: owner, match: match, queue: make(chan *store.Record, MaxWaiting), done: make(chan struct{})}
	h.ctx, h.cancel = context.WithCancel(context.Background())
	go h.run()
	return h
}

// Send queues a record, which must not change afterwards. It never waits.
func (h *Hook) Send(r *store.Record) {
	select {
	case h.queue <- r:
	default:
		h.updateHealth(errBehind)
	}
}

// Health returns the hook's state.
func (h *Hook) Health() Health {
	h.mu.Lock()
	defer h.mu.Unlock()
	return h.health
}

// Close gives the command a moment for what is waiting, and then ends it. It must
// follow the last Send.
func (h *Hook) Close() {
	close(h.queue)
	defer time.AfterFunc(gracePeriod, h.cancel).Stop()
	<-h.done
	h.cancel()
}

func (h *Hook) updateHealth(err error) {
	h.mu.Lock()
	defer h.mu.Unlock()
	h.health.Problem = ""
	if err != nil {
		h.health = Health{h.health.Lost + 1, err.Error()}
	}
}

func (h *Hook) run() {
	defer close(h.done)
	for r := range h.queue {
		if err := h.ctx.Err(); err != nil {
			h.updateHealth(errStopped)
		} else if ok, err := h.match(r); err != nil {
			h.updateHealth(err)
		} else if ok {
			h.updateHealth(h.deliver(r))
		}
	}
	if h.stream != nil {
		_ = h.stream.finish(h.config.TimeLimit()) // it has had every record
	}
}

func (h *Hook) deliver(r *store.Record) error {
	write := func(w io.Writer) error {
		enc := json.NewEncoder(w)
		enc.SetEscapeHTML(false)
		return enc.Encode(r)
	}
	timeout := h.config.TimeLimit()
	if !h.config.Stream {
		p, err := start(h.ctx, h.config.Command, h.owner)
		if err != nil {
			return err
		}
		_ = write(p.input(timeout)) // a command need not read its input; only its exit code counts
		return p.finish(timeout)
	}
	if h.stream == nil {
		var err error
		if h.stream, err = start(h.ctx, h.config.Command, h.owner); err != nil {
			return err
		}
	}
	if write(h.stream.input(timeout)) == nil {
		return nil
	}
	err := h.stream.finish(restartDelay)
	h.stream = nil
	select {
	case <-time.After(restartDelay):
	case <-h.ctx.Done():
	}
	if err == nil {
		err = errStoppedReading
	}
	return err
}
