package recording

import (
	"database/sql"
	"errors"
	"io/fs"
	"os"
	"time"

	"github.com/hmeter/hmeter/internal/base/paths"
)

// dropAtOnce keeps transactions short, so that a recorder can write between them.
const dropAtOnce = 200

// Prune drops the recordings of calls that began before a time, and gives their
// space back. It needs write access.
func Prune(p paths.Paths, before time.Time) error {
	return drop(p, func(tx *sql.Tx) (bool, error) {
		res, err := tx.Exec(`DELETE FROM piece WHERE rowid IN (SELECT rowid FROM piece WHERE time < ? LIMIT ?)`, before.UnixMicro(), dropAtOnce)
		if err != nil {
			return false, err
		}
		n, err := res.RowsAffected()
		return n > 0, err
	})
}

// Delete is like Prune, for the calls with these ids.
func Delete(p paths.Paths, ids []string) error {
	return drop(p, func(tx *sql.Tx) (bool, error) {
		n := min(len(ids), dropAtOnce)
		err := deleteCalls(tx, ids[:n])
		ids = ids[n:]
		return len(ids) > 0, err
	})
}

func drop(p paths.Paths, some func(*sql.Tx) (more bool, err error)) error {
	w := &Writer{path: File(p)}
	if _, err := os.Stat(w.path); errors.Is(err, fs.ErrNotExist) {
		return nil
	}
	defer w.Close()
	for more := true; more; {
		err := w.change(func(tx *sql.Tx) (err error) {
			if more, err = some(tx); err != nil {
				return err
			}
			return vacuumPages(tx, 0)
		})
		if err != nil {
			return err
		}
	}
	_, err := w.db.Exec(`PRAGMA wal_checkpoint(TRUNCATE)`)
	return err
}

func deleteCalls(tx *sql.Tx, ids []string) error {
	remove, err := tx.Prepare(`DELETE FROM piece WHERE id = ?`)
	for i := 0; i < len(ids) && err == nil; i++ {
		_, err = remove.Exec(ids[i])
	}
	return err
}
