package daemon

import (
	"context"
	"strings"
	"sync"

	"github.com/hmeter/hmeter/internal/base/memo"
	"github.com/hmeter/hmeter/internal/data/budget"
	"github.com/hmeter/hmeter/internal/data/control"
	"github.com/hmeter/hmeter/store"
)

func init() { addFeature(startTallies) }

// tallies hold what each `hmeter run` says at its end and cannot find in the store.
type tallies struct {
	mu    sync.Mutex
	byRun *memo.Map[string, control.RunTally]
}

func startTallies(d *daemon) (func(), error) {
	byRun := memo.New[string, control.RunTally](4096)
	d.limits.tallies.byRun = byRun
	d.onRecord = append(d.onRecord, func(r *store.Record) {
		if strings.HasPrefix(r.Error, budget.Blocked) {
			d.tallyRun(r.Run, func(t *control.RunTally) { t.Blocked++ })
		} else if r.Cost == nil && r.Usage != store.None {
			d.tallyRun(r.Run, func(t *control.RunTally) { t.Unknown++ })
		}
	})
	control.Tally.Handle(d.server, func(_ context.Context, peer control.Peer, _ control.None) (control.RunTally, error) {
		a, err := d.runOfPeer(peer)
		if err != nil {
			return control.RunTally{}, err
		}
		tally, _ := byRun.Get(a.run)
		c := a.cap.Load()
		tally.CapReached = c != nil && c.spent.Load() >= int64(c.limit)
		return tally, nil
	})
	return nil, nil
}

// tallyRun changes the tally of a run, and those of the runs around it.
func (d *daemon) tallyRun(run string, change func(*control.RunTally)) {
	t := &d.limits.tallies
	t.mu.Lock()
	defer t.mu.Unlock()
	for a := d.attachments.ofRun(run); a != nil && a.run != ""; a = a.outer {
		if a.outer == nil || a.outer.run != a.run {
			tally, _ := t.byRun.Get(a.run)
			change(&tally)
			t.byRun.Put(a.run, tally)
		}
	}
}
