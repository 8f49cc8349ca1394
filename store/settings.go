package store

import (
	"context"
	"database/sql"
	"errors"
	"strconv"
)

// Settings returns the values whose keys begin with prefix, by their whole key.
// Each feature keeps to a prefix of its own, such as "budget/".
func (r *Reader) Settings(ctx context.Context, prefix string) (map[string]string, error) {
	values := map[string]string{}
	err := r.view(ctx, func(tx *sql.Tx) error {
		return each(tx, func(rows *sql.Rows) error {
			var key, value string
			err := rows.Scan(&key, &value)
			values[key] = value
			return err
		}, "SELECT key, value FROM settings WHERE key >= ?1 AND key < ?1 || char(1114111)", prefix)
	})
	return values, err
}

// Setting returns the value of a key, or "" if it has none.
func (r *Reader) Setting(ctx context.Context, key string) (value string, err error) {
	err = r.view(ctx, func(tx *sql.Tx) error {
		if err := tx.QueryRow("SELECT value FROM settings WHERE key = ?", key).Scan(&value); !errors.Is(err, sql.ErrNoRows) {
			return err
		}
		return nil
	})
	return value, err
}

// Set stores the value of a key, and waits for the disk. An empty value removes the key.
func (w *Writer) Set(key, value string) error {
	return w.write(func(b *batch) error { return b.set(key, value) })
}

// SetIf stores several values at once, but only if key still has the value was.
// So of two writers that have read the same value, one succeeds.
func (w *Writer) SetIf(key, was string, values map[string]string) (done bool, err error) {
	err = w.write(func(b *batch) error {
		var now string
		_, err := b.find(&now, "SELECT value FROM settings WHERE key = ?", key)
		done = now == was
		for key, value := range values {
			if done && err == nil {
				err = b.set(key, value)
			}
		}
		return err
	})
	return done && err == nil, err
}

func (b *batch) set(key, value string) (err error) {
	if value == "" {
		_, err = b.exec("DELETE FROM settings WHERE key = ?", key)
	} else {
		_, err = b.exec("INSERT OR REPLACE INTO settings VALUES (?, ?)", key, value)
	}
	return err
}

const cursorPrefix = "cursor/"

// Cursor returns the last change that a sink has received, or 0.
func (r *Reader) Cursor(ctx context.Context, sink string) (int64, error) {
	value, err := r.Setting(ctx, cursorPrefix+sink)
	if value == "" {
		return 0, err
	}
	return strconv.ParseInt(value, 10, 64)
}

// SetCursor notes the last change that a sink has received.
func (w *Writer) SetCursor(sink string, seq int64) error {
	return w.Set(cursorPrefix+sink, strconv.FormatInt(seq, 10))
}
