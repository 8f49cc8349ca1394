package meter

import (
	"sync"

	"github.com/hmeter/hmeter/internal/usage/provider"
	"github.com/hmeter/hmeter/store"
)

// The longer the queue, the less of each text is tokenized and the more is
// extrapolated, so that records are not late. A call that finds the queue full
// is estimated from its size alone.
const (
	maxQueue  = 512
	minSample = 2 << 10
)

type job struct {
	record  store.Record
	outcome provider.Outcome
}

// An estimator runs estimates on one goroutine, which lives while there is work.
type estimator struct {
	done func(store.Record, provider.Outcome)

	mu      sync.Mutex
	idle    sync.Cond // signalled when running turns false
	queue   []job
	running bool
}

func (e *estimator) add(j job) {
	e.mu.Lock()
	full := len(e.queue) >= maxQueue
	if !full {
		e.queue = append(e.queue, j)
	}
	if !e.running {
		e.running = true
		go e.work()
	}
	e.mu.Unlock()
	if full {
		e.run(j, 0)
	}
}

func (e *estimator) work() {
	for {
		e.mu.Lock()
		waiting := len(e.queue)
		if waiting == 0 {
			e.queue, e.running = nil, false
			e.idle.Broadcast()
			e.mu.Unlock()
			return
		}
		j := e.queue[0]
		e.queue[0], e.queue = job{}, e.queue[1:]
		e.mu.Unlock()
		e.run(j, max(minSample, provider.MaxEstimate/waiting))
	}
}

func (e *estimator) run(j job, limit int) {
	o := &j.outcome
	defer func() {
		// A fault in the tokenizer must not end the process that relays traffic.
		if recover() != nil {
			o.State, o.Counted, j.record.Error = provider.Missing, false, "the estimate failed"
		}
		e.done(j.record, *o)
	}()
	o.Estimate.Run(&o.Usage, limit)
}

func (e *estimator) wait() {
	e.mu.Lock()
	defer e.mu.Unlock()
	for e.running {
		e.idle.Wait()
	}
}
