package recording

import (
	"database/sql"
	"errors"
	"fmt"
	"io/fs"
	"iter"
	"net/url"
	"os"
	"path/filepath"
	"time"

	"golang.org/x/sys/unix"

	"github.com/hmeter/hmeter/internal/base/paths"
	"github.com/hmeter/hmeter/internal/base/sqlite"
	"github.com/hmeter/hmeter/internal/data/config"
)

const (
	schemaVersion = 1
	schema        = `
CREATE TABLE IF NOT EXISTS piece (
	id   TEXT NOT NULL,
	side INTEGER NOT NULL,
	time INTEGER NOT NULL,
	head BLOB NOT NULL,
	body BLOB NOT NULL,
	UNIQUE (id, side)
);
CREATE INDEX IF NOT EXISTS piece_time ON piece (time);
PRAGMA user_version = 1`

	// pageSize suits rows of many kilobytes: each page costs several system calls.
	pageSize = 16 << 10
	// reserve is the free space that is left to the usage records.
	reserve = 64 << 20
)

// File returns the path of the database.
func File(p paths.Paths) string { return filepath.Join(p.Private(), "recordings.db") }

// A Writer stores pieces under the size cap. It is not safe for concurrent use,
// but several may have one database open.
type Writer struct {
	path  string
	limit int64
	db    *sql.DB     // nil until needed, and after an error
	file  fs.FileInfo // of db
}

// NewWriter returns a writer, which opens the database at its first write.
func NewWriter(p paths.Paths, cfg *config.Record) *Writer {
	return &Writer{path: File(p), limit: cfg.SizeLimit()}
}

// Close closes the database. A later write opens it again.
func (w *Writer) Close() error {
	db := w.db
	w.db = nil
	if db == nil {
		return nil
	}
	return db.Close()
}

// Write stores the new pieces in one transaction, and then drops the oldest calls until
// all fit the cap. It retains no piece, so the iterator may reuse one.
func (w *Writer) Write(pieces iter.Seq[*Piece]) error {
	var disk unix.Statfs_t
	if unix.Statfs(filepath.Dir(w.path), &disk) == nil && disk.Blocks > 0 && disk.Bavail*uint64(disk.Bsize) < reserve {
		return fmt.Errorf("less than %d MB is free on the disk of %s; make room, or lower max_size", reserve>>20, w.path)
	}
	return w.change(func(tx *sql.Tx) error {
		insert, err := tx.Prepare(`INSERT OR IGNORE INTO piece VALUES (?, ?, ?, ?, ?)`)
		if err != nil {
			return err
		}
		for p := range pieces {
			if _, err := insert.Exec(p.ID, int64(p.Side), p.Time.UnixMicro(), p.Head, p.Body); err != nil {
				return err
			}
		}
		return w.trim(tx)
	})
}

func (w *Writer) change(do func(*sql.Tx) error) error {
	err := w.open()
	var tx *sql.Tx
	if err == nil {
		tx, err = w.db.Begin()
	}
	if err == nil {
		if err = do(tx); err == nil {
			return w.explain(tx.Commit())
		}
		_ = tx.Rollback() // the first error says more
	}
	return w.explain(err)
}

// explain closes the database after an error, and sets a damaged file aside so that the
// next write starts afresh.
func (w *Writer) explain(err error) error {
	if err == nil {
		return nil
	}
	_ = w.Close() // it has failed already
	if code := sqlite.Code(err); code == sqlite.Corrupt || code == sqlite.NotADB {
		aside := w.path + ".damaged-" + time.Now().UTC().Format("20060102T150405")
		if os.Rename(w.path, aside) == nil {
			return fmt.Errorf("%s was damaged, and is now %s", w.path, aside)
		}
	}
	return fmt.Errorf("write %s: %w", w.path, err)
}

func (w *Writer) open() (err error) {
	if w.db != nil {
		if now, err := os.Stat(w.path); err == nil && os.SameFile(now, w.file) {
			return nil
		}
		_ = w.Close() // the file was removed, which is a way to drop all recordings
	}
	if w.file, err = sqlite.Create(w.path); err != nil {
		return err
	}
	if w.file.Size() == 0 {
		if err := setPageSize(w.path); err != nil {
			return err
		}
	}
	if w.db, err = sqlite.Writer(w.path); err != nil {
		return err
	}
	version, err := versionOf(w.db)
	if err == nil && version == 0 {
		_, err = w.db.Exec(schema)
	}
	if err == nil {
		// No fsync: waiting for the disk would overflow the queue, while skipping it risks this
		// file only in a power cut. secure_delete keeps dropped data out of pages in use.
		_, err = w.db.Exec(`PRAGMA synchronous = OFF; PRAGMA wal_autocheckpoint = 400; PRAGMA secure_delete = FAST`)
	}
	return err
}

// setPageSize must come before anything else is written to a database.
func setPageSize(path string) error {
	path, err := filepath.Abs(path)
	if err != nil {
		return err
	}
	db, err := sql.Open("sqlite3", (&url.URL{Scheme: "file", Path: path, RawQuery: "mode=rw&_sync=OFF"}).String())
	if err != nil {
		return err
	}
	_, err = db.Exec(fmt.Sprintf(`PRAGMA page_size = %d; PRAGMA auto_vacuum = INCREMENTAL`, pageSize))
	return errors.Join(err, db.Close())
}

func versionOf(db *sql.DB) (version int, err error) {
	err = db.QueryRow(`PRAGMA user_version`).Scan(&version)
	if err == nil && version > schemaVersion {
		err = fmt.Errorf("it has schema %d, from a newer hmeter; upgrade, or remove the file", version)
	}
	return version, err
}

// trim drops the oldest calls until the pages in use fit the cap.
func (w *Writer) trim(tx *sql.Tx) error {
	for {
		var size, free int64
		err := tx.QueryRow(`SELECT page_count * page_size, freelist_count * page_size
			FROM pragma_page_count, pragma_freelist_count, pragma_page_size`).Scan(&size, &free)
		if err != nil {
			return err
		}
		if size-free <= w.limit {
			if size > w.limit {
				return vacuumPages(tx, (size-w.limit)/pageSize+1)
			}
			return nil
		}
		// A little more than is needed, so that most writes drop nothing.
		ids, err := oldest(tx, size-free-w.limit+min(w.limit/32, 8<<20))
		if err != nil || len(ids) == 0 {
			return err
		}
		if err := deleteCalls(tx, ids); err != nil {
			return err
		}
	}
}

// oldest names enough of the oldest calls to free some bytes.
func oldest(tx *sql.Tx, bytes int64) (ids []string, err error) {
	rows, err := tx.Query(`SELECT id, length(head) + length(body) FROM piece ORDER BY time`)
	if err != nil {
		return nil, err
	}
	defer rows.Close()
	for bytes > 0 && rows.Next() {
		var id string
		var size int64
		if err := rows.Scan(&id, &size); err != nil {
			return nil, err
		}
		ids, bytes = append(ids, id), bytes-size
	}
	return ids, rows.Err()
}

// vacuumPages gives back up to n free pages, or with 0 all of them. The pragma
// frees one page for each row that is read.
func vacuumPages(tx *sql.Tx, n int64) error {
	rows, err := tx.Query(fmt.Sprintf(`PRAGMA incremental_vacuum(%d)`, n))
	if err != nil {
		return err
	}
	defer rows.Close()
	for rows.Next() {
	}
	return rows.Err()
}
