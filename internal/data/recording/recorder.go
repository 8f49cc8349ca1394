package recording

import (
	"fmt"
	"sync"
	"time"

	"github.com/hmeter/hmeter/internal/base/paths"
	"github.com/hmeter/hmeter/internal/base/syncutil"
	"github.com/hmeter/hmeter/internal/data/config"
	"github.com/hmeter/hmeter/internal/wire"
	"github.com/hmeter/hmeter/store"
)

const (
	// batchDelay lets messages accumulate for one transaction.
	batchDelay = 25 * time.Millisecond
	// A batch larger than busyBatch uses the faster codec.
	busyBatch = 4
	// messageOverhead is the memory counted for a queued message, besides its body.
	messageOverhead = 2 << 10
)

// A Recorder masks and stores the traffic of live calls on a goroutine of its own.
// It never makes a call wait: what it has no room for is cut or lost, and counted.
type Recorder struct {
	paths  paths.Paths
	config *config.Record
	pool   *bufferPool
	wake   syncutil.Signal
	done   chan struct{}

	mu     sync.Mutex
	queue  []*rawMessage
	closed bool
	health Health
}

// Health says whether recordings reach the disk.
type Health struct {
	Problem string `json:"problem,omitempty"` // why the last write failed
	Lost    int64  `json:"lost"`              // requests and responses that were not stored
	Cut     int64  `json:"cut"`               // bodies that were stored in part
}

// NewRecorder starts a recorder. It touches no file until there is a call to store.
func NewRecorder(p paths.Paths, cfg *config.Record) *Recorder {
	r := &Recorder{paths: p, config: cfg, pool: newBufferPool(cfg), wake: syncutil.NewSignal(), done: make(chan struct{})}
	go r.run()
	return r
}

// Start starts to record a call. It returns nil if the config excludes the request.
// Origin is the URL's scheme and host.
func (r *Recorder) Start(rec *store.Record, origin string, req *wire.Request) *Recording {
	return newRecording(r.config, r.pool, rec, origin, req, r.enqueue)
}

// Health returns the recorder's state.
func (r *Recorder) Health() Health {
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.health
}

// Close stores what is waiting, and stops the recorder. Call it once.
func (r *Recorder) Close() {
	r.mu.Lock()
	r.closed = true
	close(r.wake)
	r.mu.Unlock()
	<-r.done
}

func (r *Recorder) enqueue(raw *rawMessage) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.closed || !r.pool.reserve(messageOverhead) {
		r.health.Lost++
		r.pool.free(raw.Body)
		return
	}
	if raw.Omitted > 0 {
		r.health.Cut++
	}
	r.queue = append(r.queue, raw)
	r.wake.Send()
}

func (r *Recorder) run() {
	defer close(r.done)
	w := NewWriter(r.paths, r.config)
	defer w.Close()
	var scratch Piece
	// enqueue leaves a signal in wake, which is still received after Close.
	for range r.wake {
		time.Sleep(batchDelay)
		r.mu.Lock()
		batch := r.queue
		r.queue = nil
		r.mu.Unlock()
		if len(batch) == 0 {
			continue
		}
		failed, err := r.store(w, batch, &scratch)
		if cap(scratch.Body) > 1<<pooledShift {
			scratch = Piece{}
		}
		r.mu.Lock()
		r.health.Lost += int64(failed)
		r.health.Problem = ""
		if err != nil {
			r.health.Problem = err.Error()
		}
		r.mu.Unlock()
	}
}

func (r *Recorder) store(w *Writer, batch []*rawMessage, scratch *Piece) (failed int, err error) {
	codec := byte(codecZstd)
	if len(batch) > busyBatch {
		codec = codecS2
	}
	release := func(raw *rawMessage) {
		r.pool.free(raw.Body)
		r.pool.release(messageOverhead)
	}
	rest := batch
	var fault error
	err = w.Write(func(yield func(*Piece) bool) {
		for more := true; more && len(rest) > 0; rest = rest[1:] {
			if err := rest[0].packSafely(scratch, codec); err != nil {
				failed, fault = failed+1, err
			} else {
				more = yield(scratch)
			}
			release(rest[0])
		}
	})
	for _, raw := range rest {
		release(raw)
	}
	if err != nil {
		return len(batch), err
	}
	return failed, fault
}

// packSafely keeps a fault in masking from ending the daemon, and the calls that it relays.
func (raw *rawMessage) packSafely(p *Piece, codec byte) (err error) {
	defer func() {
		if v := recover(); v != nil {
			err = fmt.Errorf("a body could not be masked, so it was left out (%T)", v)
		}
	}()
	raw.pack(p, codec)
	return nil
}
