package sink

import (
	"context"

	"github.com/hmeter/hmeter/store"
)

// A Cursor is a place in the store's changes, for sinks that must hear of a call
// once, however often its record is changed later.
type Cursor struct {
	Seq int64 `json:"seq"` // of the last change read
	// CaughtUp is what Seq was when the feed last had nothing left. Every record
	// stored by then has been passed on; of later ones Seq does not tell, as a
	// change moves a record ahead of the reader.
	CaughtUp int64 `json:"whole"`
}

// NewCursor returns the place after all that is stored.
func NewCursor(ctx context.Context, r *store.Reader) (Cursor, error) {
	info, err := r.Info(ctx)
	return Cursor{info.LastSeq, info.LastSeq}, err
}

// Next returns the new calls to models among the next changes, and the place
// after them. It leaves out imported records. Nothing is left if after.Whole
// equals after.Seq.
func (cur Cursor) Next(ctx context.Context, r *store.Reader, limit int) (calls []*store.Record, after Cursor, err error) {
	changes, err := r.Changes(ctx, cur.Seq, limit)
	if err != nil {
		return nil, cur, err
	}
	after = cur
	for i := range changes {
		c := &changes[i]
		failed := c.Model != "" && (c.Status >= 400 || c.Error != "")
		if after.Seq = c.Seq; c.Born > cur.CaughtUp && c.Via != store.ViaImport && (c.Usage != store.None || failed) {
			calls = append(calls, &c.Record)
		}
	}
	if len(changes) < limit {
		after.CaughtUp = after.Seq
	}
	return calls, after, nil
}
