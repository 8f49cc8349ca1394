package sink

import (
	"context"

	"github.com/hmeter/hmeter/store"
)

// A Cursor is a position in the store's change log. It yields each call once, however
// often its record is updated later.
type Cursor struct {
	Seq int64 `json:"seq"` // of the last change read
	// CaughtUp is Seq as of the last time the cursor reached the end. Every record created by
	// then has been yielded. Seq alone cannot tell that, because an update moves a record to
	// the end of the log.
	CaughtUp int64 `json:"whole"`
}

// NewCursor returns a cursor at the end of the log.
func NewCursor(ctx context.Context, r *store.Reader) (Cursor, error) {
	info, err := r.Info(ctx)
	return Cursor{info.LastSeq, info.LastSeq}, err
}

// Next reads up to limit changes, and returns the new model calls among them, except
// imported ones, and the advanced cursor. That is at the end if CaughtUp equals Seq.
func (cur Cursor) Next(ctx context.Context, r *store.Reader, limit int) (calls []*store.Record, after Cursor, err error) {
	changes, err := r.Changes(ctx, cur.Seq, limit)
	if err != nil {
		return nil, cur, err
	}
	after = cur
	for i := range changes {
		c := &changes[i]
		failed := c.Model != "" && (c.Status >= 400 || c.Error != "")
		after.Seq = c.Seq
		if c.Born > cur.CaughtUp && c.Via != store.ViaImport && (c.Usage != store.None || failed) {
			calls = append(calls, &c.Record)
		}
	}
	if len(changes) < limit {
		after.CaughtUp = after.Seq
	}
	return calls, after, nil
}
