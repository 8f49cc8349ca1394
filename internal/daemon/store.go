package daemon

import (
	"time"

	"github.com/hmeter/hmeter/internal/data/ledger"
	"github.com/hmeter/hmeter/internal/period"
	"github.com/hmeter/hmeter/internal/query"
)

func init() {
	addFeature(func(d *daemon) (func(), error) {
		d.onLive = append(d.onLive, func() { d.background.Go(d.tendStore) })
		return nil, nil
	})
}

// tendStore checks the database once, and then deletes records as they expire.
func (d *daemon) tendStore() {
	if err := d.store.Check(d.live); err != nil && d.live.Err() == nil {
		d.log.Warn("check the database", "error", err)
	}
	var pruned time.Time
	// A timer stands still while the machine sleeps, so look at the date every hour.
	for tick := time.Tick(time.Hour); ; {
		expiry := d.config.Store.Expiry(time.Now())
		if expiry.IsZero() {
			return
		}
		if expiry = period.Day(expiry, 0); !expiry.Equal(pruned) {
			switch n, err := ledger.Prune.Do(d.live, d.edits, query.Filter{Period: period.Period{Until: expiry}}); {
			case err == nil:
				pruned = expiry
				d.log.Info("deleted expired records", "records", n, "before", expiry.Format(time.DateOnly))
			case d.live.Err() == nil:
				d.log.Warn("delete expired records", "error", err)
			}
		}
		select {
		case <-d.live.Done():
			return
		case <-tick:
		}
	}
}
