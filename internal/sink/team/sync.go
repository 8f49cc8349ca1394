package team

import (
	"cmp"
	"context"
	"errors"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/jackc/pgx/v5"

	"github.com/hmeter/hmeter/internal/base/paths"
	"github.com/hmeter/hmeter/internal/query"
	"github.com/hmeter/hmeter/internal/sink"
	"github.com/hmeter/hmeter/store"
)

const batchTimeout = 2 * time.Minute

// A Syncer sends one machine's records. It only reads the local database: its cursor is
// kept on the server, and advances in the transaction that stores a batch. It is not safe
// for concurrent use, but several may sync one machine at once.
type Syncer struct {
	db        *DB
	local     *store.Reader
	policy    sink.Policy
	names     projectNames
	batchSize int

	// Sent, Withheld and Foreign count records so far. A foreign record is one
	// that the team already has from another machine.
	Sent, Withheld, Foreign int64
}

// NewSyncer returns a syncer of the records in p's data folder.
func NewSyncer(db *DB, p paths.Paths, policy sink.Policy) *Syncer {
	return &Syncer{db: db, local: store.NewReader(p.DB()), policy: policy, names: newProjectNames(p), batchSize: 1000}
}

// Send makes the syncer a [sink.Sender].
func (s *Syncer) Send(ctx context.Context, reached func(seq int64)) error {
	info, err := s.local.Info(ctx)
	if err != nil {
		return err
	}
	if err := s.db.Setup(ctx); err != nil || info.LastSeq == 0 {
		return err
	}
	for b := (batch{}); ; {
		b = batch{Syncer: s, store: info.Machine, previous: b.at, changes: b.next}
		if err := b.run(ctx); err != nil {
			return s.db.explain(err)
		}
		s.Sent, s.Withheld, s.Foreign = s.Sent+b.sent, s.Withheld+b.withheld, s.Foreign+b.foreign
		reached(b.at.seq)
		if b.last {
			return nil
		}
	}
}

// SendWithRetry is Send for a one-off sync. It retries transient errors with backoff, and
// calls retrying for each. It fails at once if the server was never reached.
func (s *Syncer) SendWithRetry(ctx context.Context, retrying func(error)) error {
	const firstPause, lastPause = 250 * time.Millisecond, 16 * time.Second
	reached := false
	for pause := firstPause; ; pause *= 2 {
		err := s.Send(ctx, func(int64) { pause = firstPause })
		f, failed := errors.AsType[*failure](err)
		reached = reached || s.db.pool.Stat().AcquireCount() > 0 || failed && f.answered
		if !failed || !f.transient || !reached || pause > lastPause {
			return err
		}
		retrying(err)
		select {
		case <-time.After(pause):
		case <-ctx.Done():
			return ctx.Err()
		}
	}
}

// A cursor is the last change of a local database that the team has.
type cursor struct {
	seq    int64
	id     string
	policy string
}

// A batch is one transaction.
type batch struct {
	*Syncer
	store    string
	previous cursor         // where the batch before ended
	changes  []store.Change // those after previous, if they were read ahead
	next     []store.Change // read ahead while the server works on these

	at                      cursor
	last                    bool
	sent, withheld, foreign int64
}

func (b *batch) run(ctx context.Context) error {
	ctx, cancel := context.WithTimeout(ctx, batchTimeout)
	defer cancel()
	var readAhead sync.WaitGroup
	defer readAhead.Wait()
	return b.db.locked(ctx, machineLock, b.policy.Machine, func(tx pgx.Tx) error {
		if err := b.resume(ctx, tx); err != nil {
			return err
		}
		changes, err := b.changes, error(nil)
		if len(changes) < b.batchSize || b.at != b.previous {
			changes, err = b.local.Changes(ctx, b.at.seq, b.batchSize)
		}
		b.last = len(changes) < b.batchSize
		if err != nil || len(changes) == 0 {
			return err
		}
		end := &changes[len(changes)-1]
		b.at.seq, b.at.id = end.Seq, teamID(end.ID)
		if !b.last {
			readAhead.Go(func() { b.next, _ = b.local.Changes(ctx, b.at.seq, b.batchSize) }) // the next batch meets any error again
		}
		if err := b.write(ctx, tx, changes); err != nil {
			return err
		}
		_, err = tx.Exec(ctx, `INSERT INTO hmeter.cursors VALUES ($1, $2, $3, $4, $5, now()) ON CONFLICT (machine, store)
			DO UPDATE SET seq = $3, last_id = $4, policy = $5, synced = now()`,
			b.policy.Machine, b.store, b.at.seq, b.at.id, b.at.policy)
		return err
	})
}

// resume loads the cursor. It starts over if the policy has changed, or if the local
// database is not the one that was read.
func (b *batch) resume(ctx context.Context, tx pgx.Tx) error {
	var at cursor
	err := tx.QueryRow(ctx, `SELECT seq, last_id, policy FROM hmeter.cursors WHERE machine = $1 AND store = $2`,
		b.policy.Machine, b.store).Scan(&at.seq, &at.id, &at.policy)
	b.at = cursor{policy: b.policy.Digest(b.store)}
	if errors.Is(err, pgx.ErrNoRows) {
		return nil
	}
	if err != nil || at.policy != b.at.policy {
		return err
	}
	same := at == b.previous
	if !same {
		same, err = b.sameHistory(ctx, at)
	}
	if same {
		b.at = at
	}
	return err
}

// sameHistory reports whether the local database contains the change at a cursor. A
// restored backup or a cloned disk has the same id, but reuses sequence numbers.
func (b *batch) sameHistory(ctx context.Context, at cursor) (bool, error) {
	next, err := b.local.Changes(ctx, at.seq-1, 1)
	if err != nil || len(next) == 0 {
		return false, err
	}
	if next[0].Seq == at.seq {
		return teamID(next[0].ID) == at.id, nil
	}
	// That record has changed since, if it is there at all. In doubt, starting
	// over costs only time.
	found, err := b.local.Find(ctx, at.id)
	return err == nil && found.ID == at.id, nil
}

// write replaces the team's copies of the changed records, and their sums.
func (b *batch) write(ctx context.Context, tx pgx.Tx, changes []store.Change) error {
	ids := make([]string, len(changes))
	for i := range changes {
		ids[i] = teamID(changes[i].ID)
	}
	// A machine keeps its rows when it gets a new name or a new local database.
	var sums query.Rollup
	machines := map[string]string{}
	old, _ := tx.Query(ctx, `DELETE FROM hmeter.records WHERE id = ANY ($1) AND (machine = $2 OR store = $3) RETURNING `+readColumns,
		ids, b.policy.Machine, b.store)
	err := eachRow(old, func(r row) {
		sums.Remove(new(r.Call()))
		machines[r.ID] = r.Machine
	})
	if err != nil {
		return err
	}
	if err := b.names.refresh(); err != nil {
		return err
	}
	rows := make([]row, 0, len(changes))
	for i := range changes {
		r := row{&changes[i].Record, b.store}
		if !b.policy.Admit(r.Record) {
			b.withheld++
			continue
		}
		r.Machine = cmp.Or(machines[ids[i]], b.policy.Machine)
		if r.Project, err = b.names.of(ctx, tx, r.Record); err != nil {
			return err
		}
		r.clean()
		rows = append(rows, r)
	}
	// Machines that share records take their locks in one order.
	byID := func(r row, id string) int { return strings.Compare(r.ID, id) }
	slices.SortFunc(rows, func(a, b row) int { return byID(a, b.ID) })
	err = insert(ctx, tx.Conn().PgConn(), rows, func(id string) {
		if i, ok := slices.BinarySearchFunc(rows, id, byID); ok {
			sums.Add(new(rows[i].Call()))
			b.sent++
		}
	})
	if err != nil {
		return err
	}
	b.foreign = int64(len(rows)) - b.sent
	return b.writeSums(ctx, tx, &sums)
}

func (b *batch) writeSums(ctx context.Context, tx pgx.Tx, sums *query.Rollup) error {
	for _, day := range sums.Days() {
		data, err := sums.Segment(day, func(limit int) (data []byte, err error) {
			err = tx.QueryRow(ctx, `DELETE FROM hmeter.segments WHERE day = $1 AND machine = $2 AND length(data) <= $3
				AND segment = (SELECT max(segment) FROM hmeter.segments WHERE day = $1 AND machine = $2) RETURNING data`,
				day, b.policy.Machine, limit).Scan(&data)
			if errors.Is(err, pgx.ErrNoRows) {
				return nil, nil
			}
			return data, err
		})
		if err == nil && data != nil {
			_, err = tx.Exec(ctx, `INSERT INTO hmeter.segments (day, machine, data) VALUES ($1, $2, $3)`, day, b.policy.Machine, data)
		}
		if err != nil {
			return err
		}
	}
	return nil
}
