package team

import (
	"context"
	"fmt"
	"iter"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgtype"

	"github.com/hmeter/hmeter/internal/query"
	"github.com/hmeter/hmeter/internal/sink"
	"github.com/hmeter/hmeter/store"
)

// snapshot is a transaction that reads the tables as they are at one moment.
var snapshot = pgx.TxOptions{IsoLevel: pgx.RepeatableRead, AccessMode: pgx.ReadOnly}

// Scan makes the database a [query.Source].
func (db *DB) Scan(ctx context.Context, s *query.Scan) error {
	return db.explain(pgx.BeginTxFunc(ctx, db.pool, snapshot, func(tx pgx.Tx) error {
		first, last := s.Days()
		var day int64
		var data pgtype.DriverBytes
		segments, _ := tx.Query(ctx, `SELECT day, data FROM hmeter.segments WHERE day BETWEEN $1 AND $2`, first, last)
		if _, err := pgx.ForEachRow(segments, []any{&day, &data}, func() error { return s.AddSegment(day, data) }); err != nil {
			return err
		}
		for _, edge := range s.Edges() {
			clause, args := where(query.Filter{Period: edge}, "time", "time")
			rows, _ := tx.Query(ctx, selectRows+clause, args...)
			if err := eachRow(rows, func(r row) { s.AddCall(new(r.Call())) }); err != nil {
				return err
			}
		}
		return nil
	}))
}

const selectRows = `SELECT ` + readColumns + ` FROM hmeter.records `

// where selects rows that last from one column's time to another's.
func where(f query.Filter, first, last string) (clause string, args []any) {
	clause = "WHERE true"
	add := func(condition string, arg any) {
		args = append(args, arg)
		clause += fmt.Sprintf(" AND "+condition, len(args))
	}
	// PostgreSQL would round a finer time down.
	if !f.Since.IsZero() {
		add(last+" >= $%d", f.Since.Add(time.Microsecond-1).Truncate(time.Microsecond))
	}
	if !f.Until.IsZero() {
		add(first+" < $%d", f.Until.Add(time.Microsecond-1).Truncate(time.Microsecond))
	}
	for d := range query.Hour {
		column := d.String()
		if d == query.User {
			column = "user_name"
		}
		var names []string
		for _, name := range f.Where[d] {
			names = append(names, sink.Text(name))
		}
		if names != nil {
			add(column+" = ANY ($%d)", names)
		}
	}
	return clause, args
}

// Records yields the selected records, oldest first, in bounded memory.
func (db *DB) Records(ctx context.Context, f query.Filter) iter.Seq2[*store.Record, error] {
	return db.walk(ctx, f, ">", "ASC")
}

// Latest is like [DB.Records], but newest first.
func (db *DB) Latest(ctx context.Context, f query.Filter) iter.Seq2[*store.Record, error] {
	return db.walk(ctx, f, "<", "DESC")
}

// walk reads a page at a time, so that a slow caller holds no transaction open.
func (db *DB) walk(ctx context.Context, f query.Filter, beyond, order string) iter.Seq2[*store.Record, error] {
	return func(yield func(*store.Record, error) bool) {
		var page []*store.Record
		for size := 100; ; size = min(4*size, 2000) {
			clause, args := where(f, "time", "time")
			if n := len(page); n > 0 {
				args = append(args, page[n-1].Time, page[n-1].ID)
				clause += fmt.Sprintf(" AND time %[1]s= $%[2]d AND (time, id) %[1]s ($%[2]d, $%[3]d)", beyond, len(args)-1, len(args))
			}
			page = page[:0]
			rows, _ := db.pool.Query(ctx, fmt.Sprintf("%s%s ORDER BY time %s, id %[3]s LIMIT %d", selectRows, clause, order, size), args...)
			if err := eachRow(rows, func(r row) { page = append(page, r.Record) }); err != nil {
				yield(nil, db.explain(err))
				return
			}
			for _, r := range page {
				if !yield(r, nil) {
					return
				}
			}
			if len(page) < size {
				return
			}
		}
	}
}

// Find returns the record with this id.
func (db *DB) Find(ctx context.Context, id string) (found *store.Record, err error) {
	rows, _ := db.pool.Query(ctx, selectRows+"WHERE id = $1", teamID(id))
	if err := eachRow(rows, func(r row) { found = r.Record }); err != nil {
		return nil, db.explain(err)
	}
	if found == nil {
		return nil, fmt.Errorf("%w: %.60q", store.ErrNotFound, id)
	}
	return found, nil
}
