package team

import (
	"context"
	"errors"

	"github.com/jackc/pgx/v5"
)

// Copies of one database, such as a clone or a restored backup, can hold different versions
// of a record. The team keeps the one with the highest [store.Change.Revision]. Revisions
// have a table of their own, since a correction can move a record into a withheld project,
// and an older copy must not then bring its row back.

// readRevisions returns the revisions of those records that the team has had corrections of.
func (b *batch) readRevisions(ctx context.Context, tx pgx.Tx, ids []string) (map[string]int64, error) {
	revisions := map[string]int64{}
	if b.RecordsOnly {
		return revisions, nil
	}
	var id string
	var revision int64
	rows, _ := tx.Query(ctx, `SELECT id, max(revision) FROM hmeter.revisions WHERE id = ANY ($1) GROUP BY id`, ids)
	_, err := pgx.ForEachRow(rows, []any{&id, &revision}, func() error {
		revisions[id] = revision
		return nil
	})
	return revisions, err
}

func (b *batch) writeRevisions(ctx context.Context, tx pgx.Tx, ids []string, revisions []int64) error {
	if b.RecordsOnly || len(ids) == 0 {
		return nil
	}
	var statements pgx.Batch
	statements.Queue(`DELETE FROM hmeter.revisions WHERE machine = $1 AND id = ANY ($2)`, b.policy.Machine, ids)
	statements.Queue(`INSERT INTO hmeter.revisions SELECT $1, unnest($2::text[]), unnest($3::bigint[])`, b.policy.Machine, ids, revisions)
	return tx.SendBatch(ctx, &statements).Close()
}

// errRaced says that a copy of this database, under another machine's name, wrote some of a
// batch's records at the same time. The batch has to be tried again to see them.
var errRaced = errors.New("another machine synced the same records at the same time")

// checkForeign makes sure that the records which were not stored belong to another machine.
func (b *batch) checkForeign(ctx context.Context, tx pgx.Tx, ids []string) error {
	if len(ids) == 0 {
		return nil
	}
	var own bool
	err := tx.QueryRow(ctx, `SELECT EXISTS (SELECT FROM hmeter.records WHERE id = ANY ($1) AND (machine = $2 OR store = $3))`,
		ids, b.policy.Machine, b.store).Scan(&own)
	if own {
		return errRaced
	}
	return err
}
