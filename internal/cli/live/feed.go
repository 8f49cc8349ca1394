// Package live shows calls as they happen. It reads the database, so it works
// across restarts of the daemon and cannot slow it.
package live

import (
	"context"

	"github.com/hmeter/hmeter/store"
)

// A feed passes on what was written to a database since it last looked.
type feed struct {
	reader  *store.Reader
	machine string
	seq     int64
}

func newFeed(ctx context.Context, r *store.Reader) (*feed, error) {
	info, err := r.Info(ctx)
	return &feed{r, info.Machine, info.LastSeq}, err
}

// poll passes on each change, and says whether it stored its record for the first time.
func (f *feed) poll(ctx context.Context, each func(rec *store.Record, isNew bool) error) error {
	info, err := f.reader.Info(ctx)
	if err != nil {
		return err
	}
	if info.Machine != f.machine { // the database was made or replaced
		f.machine, f.seq = info.Machine, 0
	}
	for seen := f.seq; f.seq < info.LastSeq; {
		changes, err := f.reader.Changes(ctx, f.seq, 1000)
		if err != nil {
			return err
		}
		if len(changes) == 0 { // they were pruned
			f.seq = info.LastSeq
		}
		for i := range changes {
			c := &changes[i]
			if err := each(&c.Record, c.Born > seen); err != nil {
				return err
			}
			f.seq = c.Seq
		}
	}
	return nil
}
