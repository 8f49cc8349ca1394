package limit

import (
	"context"
	"sync"
	"time"

	"github.com/hmeter/hmeter/internal/base/memo"
	"github.com/hmeter/hmeter/internal/base/syncutil"
	"github.com/hmeter/hmeter/internal/data/budget"
	"github.com/hmeter/hmeter/internal/data/control"
	"github.com/hmeter/hmeter/store"
)

// A Warner sends the alerts on budgets, on calls that escape them, and on projects
// that leave their plan.
type Warner struct {
	limits  *Limits
	deliver func(context.Context, budget.Alert) error
	due     syncutil.Signal
	sending sync.WaitGroup

	// checked holds the projects and providers whose calls by use have been
	// looked into since their last call on a plan.
	checked *memo.Map[[2]string, bool]

	mu       sync.Mutex // guards the rest
	unpriced []store.Record
	paid     []store.Record
	failure  error // of the last alert
}

// NewWarner returns a warner, which the caller must run and then close.
func NewWarner(limits *Limits, deliver func(context.Context, budget.Alert) error) *Warner {
	w := &Warner{limits: limits, deliver: deliver, due: syncutil.NewSignal(), checked: memo.New[[2]string, bool](1024)}
	w.Wake() // for the edits made while the daemon was down
	return w
}

// Wake has the budgets looked at soon. Call it after [Limits.Reload].
func (w *Warner) Wake() { w.due.Send() }

// Close looks at the last records, and waits until the alerts are sent.
func (w *Warner) Close() {
	w.look()
	w.sending.Wait()
}

// mostUnpriced bounds the unpriced calls that one look takes up. The rest are more of the same.
const mostUnpriced = 64

// Count takes each finished record.
func (w *Warner) Count(r *store.Record) {
	if r.Usage == store.None {
		return
	}
	if r.Cost == nil && !r.Uncounted() && w.limits.enforcing() {
		w.mu.Lock()
		if len(w.unpriced) < mostUnpriced {
			w.unpriced = append(w.unpriced, *r)
		}
		w.mu.Unlock()
		w.Wake()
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
	if paid && !checked || len(*w.limits.budgets.Load()) > 0 {
		w.Wake()
	}
}

// Run sends the alerts that come due, until ctx ends.
func (w *Warner) Run(ctx context.Context) {
	for {
		select {
		case <-ctx.Done():
			return
		case <-w.due:
		}
		w.look()
		select { // so that a flood of records costs few sums
		case <-ctx.Done():
		case <-time.After(time.Second):
		}
	}
}

func (w *Warner) look() {
	w.mu.Lock()
	paid, unpriced := w.paid, w.unpriced
	w.paid, w.unpriced = nil, nil
	w.mu.Unlock()
	budgets := *w.limits.budgets.Load()
	if len(paid)+len(unpriced)+len(budgets) == 0 {
		return
	}
	ctx, cancel := context.WithTimeout(context.Background(), 10*time.Second)
	defer cancel()
	db := w.limits.db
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
		for _, c := range w.limits.caps.Around(w.limits.callers.Run(r.Run)) {
			if !c.warned.Swap(true) {
				w.send(budget.Unpriced(&r, "the --max-cost of its command"), nil)
			}
		}
	}
}

func (w *Warner) send(a *budget.Alert, err error) {
	if err != nil {
		w.limits.log.Warn("decide on a warning", "error", err)
	}
	if a == nil {
		return
	}
	w.limits.log.Warn(a.Text)
	w.sending.Go(func() {
		err := w.deliver(context.Background(), *a)
		if err != nil {
			w.limits.log.Error("send a warning to the webhook", "error", err)
		}
		w.mu.Lock()
		defer w.mu.Unlock()
		w.failure = err
	})
}

// Describe adds to the status. If the store cannot be read, other notes say so.
func (w *Warner) Describe(ctx context.Context, s *control.Status) {
	statuses, _ := budget.Statuses(ctx, w.limits.db.Reader, time.Now())
	for _, status := range statuses {
		if status.Over {
			s.Notes = append(s.Notes, control.Note{Code: "budget", Text: status.String(), Fix: "hmeter budget list"})
		}
	}
	switches, _ := budget.RecentSwitches(ctx, w.limits.db.Reader, time.Now())
	for _, text := range switches {
		s.Notes = append(s.Notes, control.Note{Code: "billing", Text: text, Fix: "hmeter report today --by project,key"})
	}
	w.mu.Lock()
	defer w.mu.Unlock()
	if w.failure != nil {
		s.Notes = append(s.Notes, control.Note{Code: "webhook", Text: "the last warning did not reach the webhook: " + w.failure.Error()})
	}
}
