package storetest

import (
	"database/sql"
	"errors"
	"os"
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

// Replace puts a copy of the database at from in the place of that at to, which may be open.
func Replace(t testing.TB, from, to string) {
	t.Helper()
	for _, suffix := range []string{"-wal", "-shm", ""} {
		if err := os.Remove(to + suffix); err != nil {
			t.Fatal(err)
		}
	}
	Copy(t, from, to)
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
