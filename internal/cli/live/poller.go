// Package live shows calls as they happen. It reads the database, so it works
// across restarts of the daemon and cannot slow it.
package live

import (
	"context"

	"github.com/hmeter/hmeter/store"
)

// A poller reports the records written to a database since its last poll.
type poller struct {
	reader  *store.Reader
	machine string
	seq     int64
}

func newPoller(ctx context.Context, r *store.Reader) (*poller, error) {
	info, err := r.Info(ctx)
	return &poller{r, info.Machine, info.LastSeq}, err
}

// poll calls each for every changed record. isNew is false if it was only updated.
func (p *poller) poll(ctx context.Context, each func(rec *store.Record, isNew bool) error) error {
	info, err := p.reader.Info(ctx)
	if err != nil {
		return err
	}
	if info.Machine != p.machine { // the database was made or replaced
		p.machine, p.seq = info.Machine, 0
	}
	for seen := p.seq; p.seq < info.LastSeq; {
		changes, err := p.reader.Changes(ctx, p.seq, 1000)
		if err != nil {
			return err
		}
		if len(changes) == 0 { // they were pruned
			p.seq = info.LastSeq
		}
		for i := range changes {
			c := &changes[i]
			if err := each(&c.Record, c.Born > seen); err != nil {
				return err
			}
			p.seq = c.Seq
		}
	}
	return nil
}
