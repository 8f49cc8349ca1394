package recording

import (
	"database/sql"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"time"

	"github.com/hmeter/hmeter/internal/base/paths"
	"github.com/hmeter/hmeter/internal/base/sqlite"
)

// Dump passes on the pieces of the calls that began up to a time, oldest first. It first
// waits for those that were on their way then.
func Dump(p paths.Paths, upTo time.Time, visit func(*Piece) error) error {
	db, err := openIfAny(p)
	if db == nil {
		return err
	}
	defer db.Close()
	time.Sleep(min(time.Until(upTo.Add(maxWriteDelay)), maxWriteDelay))
	rows, err := db.Query(`SELECT id, side, time, head, body FROM piece WHERE time <= ? ORDER BY time`, upTo.UnixMicro())
	if err != nil {
		return unreadable(p, err)
	}
	defer rows.Close()
	for rows.Next() {
		var piece Piece
		var micros int64
		if err := rows.Scan(&piece.ID, &piece.Side, &micros, &piece.Head, &piece.Body); err != nil {
			return unreadable(p, err)
		}
		piece.Time = time.UnixMicro(micros).UTC()
		if err := visit(&piece); err != nil {
			return err
		}
	}
	return unreadable(p, rows.Err())
}

// Stock returns the number of recorded calls, and the time of the oldest.
func Stock(p paths.Paths) (calls int64, oldest time.Time, err error) {
	db, err := openIfAny(p)
	if db == nil {
		return 0, oldest, err
	}
	defer db.Close()
	var micros sql.NullInt64
	err = db.QueryRow(`SELECT count(DISTINCT id), (SELECT min(time) FROM piece) FROM piece`).Scan(&calls, &micros)
	if micros.Valid {
		oldest = time.UnixMicro(micros.Int64).UTC()
	}
	return calls, oldest, unreadable(p, err)
}

// openIfAny returns nil if nothing was ever recorded.
func openIfAny(p paths.Paths) (*sql.DB, error) {
	if _, err := os.Stat(File(p)); errors.Is(err, fs.ErrNotExist) {
		return nil, nil
	}
	db := sqlite.Reader(File(p))
	version, err := versionOf(db)
	if err != nil || version == 0 {
		return nil, errors.Join(unreadable(p, err), db.Close())
	}
	return db, nil
}

func unreadable(p paths.Paths, err error) error {
	if code := sqlite.Code(err); code == sqlite.Corrupt || code == sqlite.NotADB {
		return fmt.Errorf("%s is damaged (%w); move it away to go on without the recordings", File(p), err)
	} else if err != nil {
		return fmt.Errorf("read %s: %w", File(p), err)
	}
	return nil
}
