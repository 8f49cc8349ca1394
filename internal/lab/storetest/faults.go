package storetest

import (
	"database/sql"
	"errors"
	"testing"
	"time"

	"github.com/hmeter/hmeter/internal/base/sqlite"
	"github.com/hmeter/hmeter/store"
)

func withDB(t testing.TB, path string, do func(*sql.DB) error) {
	t.Helper()
	db, err := sqlite.Writer(path)
	if err == nil {
		err = errors.Join(do(db), db.Close())
	}
	if err != nil {
		t.Fatal(err)
	}
}

// Copy copies the database at from, which may be open, to a new file.
func Copy(t testing.TB, from, to string) {
	t.Helper()
	withDB(t, from, func(db *sql.DB) error {
		_, err := db.Exec("VACUUM INTO ?", to)
		return err
	})
}

// Replace gives the database at to, which may be open, the contents of that at from.
func Replace(t testing.TB, from, to string) {
	t.Helper()
	withDB(t, to, func(db *sql.DB) error {
		db.SetMaxOpenConns(1) // only the connection that attaches the file sees it
		var statements string
		err := db.QueryRow(`SELECT group_concat(format('DELETE FROM main.%s; INSERT INTO main.%s SELECT * FROM other.%s;', name, name, name), '')
			FROM sqlite_schema WHERE type = 'table'`).Scan(&statements)
		if err == nil {
			_, err = db.Exec("ATTACH ? AS other; BEGIN IMMEDIATE; "+statements+" COMMIT", from)
		}
		return err
	})
}

// Salvage damages the sums of w's database at path, and waits until w has set it aside
// and copied its records.
func Salvage(t testing.TB, w *store.Writer, path string) {
	t.Helper()
	before := len(w.SetAside())
	withDB(t, path, func(db *sql.DB) error {
		_, err := db.Exec("UPDATE segments SET data = x'ffffffff'")
		return err
	})
	err := w.Check(t.Context())
	for busy := true; busy && err == nil; time.Sleep(time.Millisecond) {
		busy, err = w.Salvaging(t.Context())
	}
	if err != nil || len(w.SetAside()) != before+1 {
		t.Fatalf("the database was not salvaged: %v", err)
	}
}

// Backup returns a function that restores what r holds now, as `hmeter restore` does.
func Backup(t testing.TB, r *store.Reader) (restore func(*store.Writer)) {
	t.Helper()
	var items []store.Item
	err := r.Dump(t.Context(), func(item store.Item) error {
		items = append(items, item)
		return nil
	})
	if err != nil {
		t.Fatal(err)
	}
	return func(w *store.Writer) {
		if _, err := w.Merge(items, false); err != nil {
			t.Fatal(err)
		}
	}
}
