package store

import (
	"context"
	"database/sql"
	"errors"
	"slices"

	"github.com/hmeter/hmeter/internal/query"
)

// Insert stores those of the records whose ids are new, and returns how many
// that were. Unlike [Writer.Put] it waits for the disk.
func (w *Writer) Insert(ctx context.Context, records []Record) (added int, err error) {
	for chunk := range slices.Chunk(records, maxBatch) {
		if err := ctx.Err(); err != nil {
			return added, err
		}
		n := 0
		err := w.write(func(b *batch) error {
			n = 0
			for _, rec := range chunk {
				if rec.ID == "" {
					return errors.New("a record has no id")
				}
				stored, err := b.put(&rec, false)
				if err != nil {
					return err
				}
				if stored {
					n++
				}
			}
			return nil
		})
		if err != nil {
			return added, err
		}
		added += n
	}
	return added, nil
}

// Update passes each selected record to change, and stores it if that returns
// true. It returns how many it stored. change must leave the id and time alone,
// must replace rather than write through the record's pointers, and must not
// use the writer. The work is done in many transactions, so that capture goes
// on; after an error, running it again completes it.
func (w *Writer) Update(ctx context.Context, f query.Filter, change func(*Record) bool) (int64, error) {
	return w.rewrite(ctx, f, func(b *batch, old *Change) (bool, error) {
		rec := old.Record
		if !change(&rec) {
			return false, nil
		}
		rec.ID, rec.Time = old.ID, old.Time
		return true, b.replace(old, &rec)
	})
}

// rewrite counts the selected records for which do returns true.
func (w *Writer) rewrite(ctx context.Context, f query.Filter, do func(*batch, *Change) (bool, error)) (count int64, err error) {
	if err := w.Flush(ctx); err != nil {
		return 0, err
	}
	if err := w.write(func(b *batch) error { return b.adopt(w.Reader) }); err != nil {
		return 0, err
	}
	days := map[int64]bool{}
	p, err := w.newPager(ctx, f, 1)
	for err == nil && !p.done() {
		var n int64
		err = w.write(func(b *batch) error {
			n = 0
			page, err := p.next(b.tx)
			for i := 0; i < len(page) && err == nil; i++ {
				var done bool
				done, err = do(b, &page[i])
				if done {
					days[query.DayOf(page[i].Time)] = true
					n++
				}
			}
			return err
		})
		if err == nil {
			count += n
			err = ctx.Err()
		}
	}
	for day := range days {
		if err == nil {
			err = w.write(func(b *batch) (err error) {
				for table := range b.rollups {
					err = errors.Join(err, b.compact(table, day))
				}
				return err
			})
		}
	}
	if err == nil && count > 0 {
		err = w.dropContexts(ctx)
	}
	return count, err
}

// dropContexts deletes the contexts that no record has. Finding them reads
// every record, so that is done without the write lock.
func (w *Writer) dropContexts(ctx context.Context) error {
	// A blank context serves as a fence. Writing it empties every writer's cache,
	// so all later records get contexts beyond it.
	var last int64
	err := w.write(func(b *batch) error {
		clear(b.contexts)
		_, err := b.find(&last, "INSERT INTO contexts DEFAULT VALUES RETURNING context")
		return err
	})
	var unused []int64
	if err == nil {
		err = w.view(ctx, func(tx *sql.Tx) error {
			return each(tx, func(rows *sql.Rows) error {
				unused = append(unused, 0)
				return rows.Scan(&unused[len(unused)-1])
			}, "SELECT context FROM contexts WHERE context < ? AND context NOT IN (SELECT context FROM records)", last)
		})
	}
	for chunk := range slices.Chunk(unused, maxBatch) {
		if err != nil {
			break
		}
		err = w.write(func(b *batch) (err error) {
			for i := 0; i < len(chunk) && err == nil; i++ {
				_, err = b.exec("DELETE FROM contexts WHERE context = ?", chunk[i])
			}
			return err
		})
	}
	return err
}
