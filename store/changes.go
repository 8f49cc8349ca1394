package store

import (
	"context"
	"database/sql"
	"errors"
	"os"
	"strings"
	"time"
)

// Changes are numbered by a hybrid logical clock. Each takes the next number, and the
// count jumps to the time in microseconds at a correction, at [Writer.Mark], and when a
// writer finds it set back. So a copy of a database does not use again the numbers that
// the original has used since, and of two corrections the later has the higher number.

// A Change is a record with its place in the order of writing.
type Change struct {
	Seq  int64 // grows with each change, by one or by more
	Born int64 // the Seq that the record had when it was first stored; at most 0 if it was restored
	Record
}

// Revision orders the versions of a record across copies of a database. It is 0 for a
// record as it was first stored.
func (c *Change) Revision() int64 {
	switch {
	case c.Born < 0:
		return -1 - c.Born
	case c.Seq == c.Born:
		return 0
	}
	return c.Seq
}

// restoredBorn is the Born of a record from a backup. It lies before every cursor, so no sink
// takes the call for a new one. Until the record is corrected here, it also holds its revision.
func restoredBorn(revision int64) int64 { return -1 - min(max(revision, 0), time.Now().UnixMicro()) }

// tick moves the count of changes up to the time.
func (b *batch) tick() { b.seq = max(b.seq, time.Now().UnixMicro()) }

// Mark returns a number that is above every change made so far, in this database and
// in any copy that may replace it, and below every change that the writer makes later.
// The number holds even if there is an error, which says that it is not yet stored.
func (w *Writer) Mark() (int64, error) {
	w.connMu.Lock()
	w.conn.seq = max(w.conn.seq, time.Now().UnixMicro())
	mark := w.conn.seq
	w.connMu.Unlock()
	err := w.write(func(b *batch) error {
		mark = b.seq
		return nil
	})
	return mark, err
}

// Changes returns up to limit records that were added or changed after the
// change numbered after, in the order of writing. A record appears only at its
// latest change. Pruning is not a change.
func (r *Reader) Changes(ctx context.Context, after int64, limit int) (list []Change, err error) {
	err = r.view(ctx, func(tx *sql.Tx) error {
		list, err = listRecords(tx, "WHERE seq > ? ORDER BY seq LIMIT ?", after, limit)
		return err
	})
	return list, err
}

// Backlog counts the records that [Reader.Changes] has after a change.
func (r *Reader) Backlog(ctx context.Context, after int64) (n int64, err error) {
	err = r.view(ctx, func(tx *sql.Tx) error {
		return tx.QueryRow("SELECT count(*) FROM records WHERE seq > ?", after).Scan(&n)
	})
	return n, err
}

// Born returns the number under which a record was first stored, or 0 if there is no such record.
func (r *Reader) Born(ctx context.Context, id string) (born int64, err error) {
	err = r.view(ctx, func(tx *sql.Tx) error {
		if err := tx.QueryRow("SELECT born FROM records WHERE id = ?", id).Scan(&born); !errors.Is(err, sql.ErrNoRows) {
			return err
		}
		return nil
	})
	return born, err
}

// Salvaging reports whether records are still to be copied from a damaged database.
// They keep their numbers, so a reader of changes who goes on meanwhile can miss some.
func (r *Reader) Salvaging(ctx context.Context) (bool, error) {
	pending, err := r.Settings(ctx, salvagePrefix)
	for key := range pending {
		if _, err := os.Stat(r.path + damagedInfix + strings.TrimPrefix(key, salvagePrefix)); err == nil {
			return true, nil
		}
	}
	return false, err
}

// putSalvaged stores a record of a damaged database under the numbers that it had there,
// so that cursors and revisions stay true.
func (b *batch) putSalvaged(c *Change) error {
	taken, err := b.find(new(int64), "SELECT seq FROM records WHERE seq = ?", c.Seq)
	if taken { // which takes a clock that was set back
		c.Seq = b.seq + 1
	}
	if err == nil {
		_, err = b.putAt(&c.Record, c.Seq, c.Born, false)
	}
	return err
}

// nextReadable returns the first number past after from which the changes of a damaged
// database can be read again. It tries ever further on, and then bisects the last step.
// As the numbers leap, that can end behind a later damage, so it then tries ever further
// back, and bisects again if it can read there.
func (r *Reader) nextReadable(ctx context.Context, after int64) (next int64, found bool, err error) {
	readable := func(from int64) bool {
		changes, readErr := r.Changes(ctx, from, 1)
		if temporary(readErr) || ctx.Err() != nil {
			err = readErr
		}
		return readErr == nil && (len(changes) == 0 || changes[0].Seq > from)
	}
	next = after + 1
	for step := int64(1); !readable(next); step += 1 + step/8 {
		if err != nil || step > 1<<56 {
			return 0, false, err
		}
		after, next = next, next+step
	}
	for step := int64(1); next-step > after && err == nil; step += 1 + step/8 {
		if !readable(next - step) {
			continue
		}
		next -= step
		for low := after; next-low > 1 && err == nil; {
			if middle := low + (next-low)/2; readable(middle) {
				next = middle
			} else {
				low = middle
			}
		}
		step = 0
	}
	return next, true, err
}
