package store_test

import (
	"bytes"
	"errors"
	"os"
	"strings"
	"testing"

	"github.com/hmeter/hmeter/internal/lab/storetest"
	"github.com/hmeter/hmeter/internal/query"
	"github.com/hmeter/hmeter/store"
)

func TestRecordsWaitWhileTheDatabaseIsLocked(t *testing.T) {
	t.Parallel()
	path := tempDB(t)
	check(t, storetest.Open(t, path).Close())
	other := rawSQL(t, path)
	must(other.Exec("BEGIN EXCLUSIVE"))

	w := storetest.Open(t, path)
	w.PutGap(store.Gap{Reason: "rejected"})
	const calls = 3000
	bulky := call("")
	bulky.Path = strings.Repeat("x", 8000)
	for range calls {
		bulky.ID = store.NewID(now)
		w.Put(bulky)
	}
	if err := w.Flush(t.Context()); err == nil {
		t.Fatal("Flush succeeded")
	}
	h := w.Health()
	if !strings.Contains(h.Problem, "locked") || h.Since.IsZero() || h.Lost == 0 || h.Waiting+int(h.Lost) != calls || h.Waiting*8000 > 16<<20 {
		t.Fatalf("health = %+v", h)
	}
	if total(t, w.Reader).Calls != 0 {
		t.Fatal("records were written")
	}

	must(other.Exec("ROLLBACK"))
	eventually(t, "it recovers", func() bool { return w.Health() == store.Health{Lost: h.Lost} })
	info, gaps := must(w.Info(t.Context())), must(w.CountGaps(t.Context(), query.Filter{}))
	if got := total(t, w.Reader).Calls; got != int64(h.Waiting) || info.Lost != h.Lost || gaps != 1 {
		t.Errorf("%d records, %d lost, %d gaps; health was %+v", got, info.Lost, gaps, h)
	}
}

func TestAPacedBurstLosesNothing(t *testing.T) {
	w := storetest.New(t)
	r := call("")
	for range 12000 {
		r.ID = store.NewID(now)
		w.Put(r)
		w.Pace(t.Context())
		if h := w.Health(); h.Waiting > 4000 || h.Lost > 0 {
			t.Fatalf("health = %+v", h)
		}
	}
}

func TestADamagedDatabaseIsSetAside(t *testing.T) {
	const records, page = 1500, 4096
	garbage := func(n int) []byte { return bytes.Repeat([]byte("garbage!"), n/8) }
	for name, c := range map[string]struct {
		damage   func([]byte) []byte
		salvaged int64 // at least
	}{
		"header":    {func(b []byte) []byte { return append(garbage(page), b[page:]...) }, 0},
		"text":      {func([]byte) []byte { return []byte("not a database\n") }, 0},
		"truncated": {func(b []byte) []byte { return b[:len(b)/2] }, 0},
		"one page": {func(b []byte) []byte {
			// The request id lies in the table, and in no index.
			at := bytes.LastIndex(b, []byte(generate(records)[records/2].RequestID)) / page * page
			copy(b[at:], garbage(page))
			return b
		}, records - 50},
	} {
		t.Run(name, func(t *testing.T) {
			path := tempDB(t)
			w := storetest.Open(t, path)
			put(t, w, generate(records)...)
			check(t, errors.Join(w.Set("budget/all", "5"), w.SetCursor("team", 9), w.Close()))
			damaged := c.damage(must(os.ReadFile(path)))
			check(t, os.WriteFile(path, damaged, 0o644))
			var readErr error
			for _, readErr = range w.Records(t.Context(), query.Filter{}) {
			}
			if readErr == nil || !strings.Contains(readErr.Error(), "is damaged") {
				t.Errorf("reading: %v", readErr)
			}

			w = storetest.Open(t, path)
			check(t, w.Check(t.Context()))
			put(t, w, call("new"))
			eventually(t, "the salvage ends", func() bool { return len(must(w.Settings(t.Context(), "salvage/"))) == 0 })
			if got := total(t, w.Reader).Calls; got <= c.salvaged {
				t.Errorf("%d records", got)
			}
			if c.salvaged > 0 && (must(w.Setting(t.Context(), "budget/all")) != "5" || must(w.Cursor(t.Context(), "team")) != 0) {
				t.Errorf("settings = %v", must(w.Settings(t.Context(), "")))
			}
			check(t, w.Close())
			aside := w.SetAside()
			if len(aside) != 1 || aside[0] != w.Health().SetAside || !bytes.Equal(must(os.ReadFile(aside[0])), damaged) {
				t.Errorf("set aside: %v; health %+v", aside, w.Health())
			}
		})
	}
}

func TestAWriterOutlivesItsFiles(t *testing.T) {
	for name, c := range map[string]struct {
		harm      func(path string) error
		keeps     bool
		setsAside bool
	}{
		"deleted":     {harm: os.Remove},
		"log deleted": {harm: func(path string) error { return errors.Join(os.Remove(path+"-wal"), os.Remove(path+"-shm")) }, keeps: true},
		"emptied":     {harm: func(path string) error { return os.Truncate(path, 0) }, setsAside: true},
		"overwritten": {harm: func(path string) error { return os.WriteFile(path, bytes.Repeat([]byte{0xa5}, 1<<20), 0o644) }, setsAside: true},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			path := tempDB(t)
			check(t, storetest.Open(t, path).Close())
			w := storetest.Open(t, path)
			put(t, w, call("before"))
			check(t, c.harm(path))
			eventually(t, "it notices", func() bool {
				put(t, w, call("after"))
				return c.setsAside == (w.Health().SetAside != "")
			})
			_, before := w.Find(t.Context(), "before")
			if _, after := w.Find(t.Context(), "after"); after != nil || c.keeps && before != nil {
				t.Errorf("the record from before: %v; from after: %v", before, after)
			}
		})
	}
}
