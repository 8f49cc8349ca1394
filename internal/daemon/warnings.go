package daemon

import (
	"context"
	"sync"
	"time"

	"github.com/hmeter/hmeter/internal/base/memo"
	"github.com/hmeter/hmeter/internal/data/budget"
	"github.com/hmeter/hmeter/internal/data/control"
	"github.com/hmeter/hmeter/internal/sink/alert"
	"github.com/hmeter/hmeter/store"
)

func init() { addFeature(startWarnings) }

// A warner sends the alerts on budgets, on calls that escape them, and on projects that leave their plan.
type warner struct {
	d       *daemon
	due     chan struct{}
	sending sync.WaitGroup

	// checked holds the projects and providers whose calls by use have been
	// looked into since their last call on a plan.
	checked *memo.Map[[2]string, bool]

	mu       sync.Mutex // guards the rest
	unpriced []store.Record
	paid     []store.Record
	failure  error // of the last alert
}

func startWarnings(d *daemon) (func(), error) {
	w := &warner{d: d, due: make(chan struct{}, 1), checked: memo.New[[2]string, bool](1024)}
	d.onRecord = append(d.onRecord, w.see)
	d.edits.AfterEach(func() { signalOnce(w.due) })
	signalOnce(w.due) // for the edits made while it was down
	d.onStatus = append(d.onStatus, w.describe)
	d.onLive = append(d.onLive, func() { d.background.Go(w.run) })
	return func() {
		w.look() // at the last records
		w.sending.Wait()
	}, nil
}

// mostUnpriced bounds the unpriced calls that one look takes up. The rest are more of the same.
const mostUnpriced = 64

func (w *warner) see(r *store.Record) {
	if r.Usage == store.None {
		return
	}
	if l := &w.d.limits; r.Cost == nil && !r.Uncounted() && (l.blocking.Load() || l.capped.Load()) {
		w.mu.Lock()
		if len(w.unpriced) < mostUnpriced {
			w.unpriced = append(w.unpriced, *r)
		}
		w.mu.Unlock()
		signalOnce(w.due)
	}
	key := [2]string{r.Project, r.Provider}
	checked, _ := w.checked.Get(key)
	paid := r.Billing == store.API
	if checked != paid {
		w.checked.Put(key, paid)
	}
	if paid && !checked {
		w.mu.Lock()
		w.paid = append(w.paid, *r)
		w.mu.Unlock()
	}
	if paid && !checked || len(*w.d.limits.budgets.Load()) > 0 {
		signalOnce(w.due)
	}
}

func (w *warner) run() {
	for {
		select {
		case <-w.d.ctx.Done():
			return
		case <-w.due:
		}
		w.look()
		select { // so that a flood of records costs few sums
		case <-w.d.ctx.Done():
		case <-time.After(time.Second):
		}
	}
}

func (w *warner) look() {
	w.mu.Lock()
	paid, unpriced := w.paid, w.unpriced
	w.paid, w.unpriced = nil, nil
	w.mu.Unlock()
	budgets := *w.d.limits.budgets.Load()
	if len(paid)+len(unpriced)+len(budgets) == 0 {
		return
	}
	ctx, cancel := context.WithTimeout(context.Background(), 10*time.Second)
	defer cancel()
	db := w.d.store
	_ = db.Flush(ctx) // status tells of a store that fails
	for _, b := range budgets {
		if s, err := b.Status(ctx, db.Reader, time.Now()); err == nil {
			w.send(s.Warning(ctx, db))
		}
	}
	for _, r := range paid {
		w.send(budget.SwitchWarning(ctx, db, &r))
	}
	for _, r := range unpriced {
		for _, b := range budgets {
			w.send(b.UnpricedWarning(ctx, db, &r))
		}
		for a := w.d.attachments.ofRun(r.Run); a != nil; a = a.outer {
			if c := a.cap.Load(); c != nil && !c.warned.Swap(true) {
				w.send(budget.Unpriced(&r, "the --max-cost of its command"), nil)
			}
		}
	}
}

func (w *warner) send(a *budget.Alert, err error) {
	if err != nil {
		w.d.log.Warn("decide on a warning", "error", err)
	}
	if a == nil {
		return
	}
	w.d.log.Warn(a.Text)
	w.sending.Go(func() {
		err := alert.Send(context.Background(), w.d.config.Alerts, w.d.owner, *a)
		if err != nil {
			w.d.log.Error("send a warning to the webhook", "error", err)
		}
		w.mu.Lock()
		defer w.mu.Unlock()
		w.failure = err
	})
}

// describe leaves it to the notes on the store to say that it cannot be read.
func (w *warner) describe(ctx context.Context, s *control.Status) {
	standings, _ := budget.Statuses(ctx, w.d.store.Reader, time.Now())
	for _, standing := range standings {
		if standing.Over {
			s.Notes = append(s.Notes, control.Note{Code: "budget", Text: standing.String(), Fix: "hmeter budget list"})
		}
	}
	switches, _ := budget.RecentSwitches(ctx, w.d.store.Reader, time.Now())
	for _, text := range switches {
		s.Notes = append(s.Notes, control.Note{Code: "billing", Text: text, Fix: "hmeter report today --by project,key"})
	}
	w.mu.Lock()
	defer w.mu.Unlock()
	if w.failure != nil {
		s.Notes = append(s.Notes, control.Note{Code: "webhook", Text: "the last warning did not reach the webhook: " + w.failure.Error()})
	}
}
