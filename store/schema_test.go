package store_test

import (
	"errors"
	"testing"

	"github.com/google/go-cmp/cmp"

	"github.com/hmeter/hmeter/internal/cli/report"
	"github.com/hmeter/hmeter/internal/data/filter"
	"github.com/hmeter/hmeter/internal/lab/storetest"
	"github.com/hmeter/hmeter/internal/query"
	"github.com/hmeter/hmeter/store"
)

func TestVersion1IsReadAndMigratedWhole(t *testing.T) {
	path, records := tempDB(t), generate(2500)
	w := storetest.Open(t, path)
	put(t, w, records...)
	failed := must(filter.Parse("~c 5xx"))
	read := func() (rows [][]*query.Row) {
		r := store.NewReader(path)
		q := query.Query{By: []query.Dim{query.Project, query.Day}, Latency: true}
		rows = append(rows, must(query.Sum(t.Context(), r, q)).Rows.List())
		q.Condition = failed.Condition
		match := func(rec *store.Record) (bool, error) { return failed.Match(rec, nil), nil }
		return append(rows, must(report.Sum(t.Context(), r, match, q))[0].Rows.List())
	}
	want := read()
	check(t, w.Close())
	must(rawSQL(t, path).Exec("DROP TABLE outlines; PRAGMA user_version = 1"))
	if diff := cmp.Diff(want, read()); diff != "" || len(want[1]) == 0 {
		t.Errorf("as it is:\n%s", diff)
	}
	w = storetest.Open(t, path)
	var version int
	check(t, rawSQL(t, path).QueryRow("PRAGMA user_version").Scan(&version))
	if diff := cmp.Diff(want, read()); diff != "" || version != 2 || len(storetest.All(t, w.Reader)) != len(records) {
		t.Errorf("at version %d:\n%s", version, diff)
	}
}

func TestAMigrationWaitsForOtherWriters(t *testing.T) {
	path := tempDB(t)
	older := storetest.Open(t, path)
	must(rawSQL(t, path).Exec("DROP TABLE outlines; PRAGMA user_version = 1"))
	expect := func(version int, calls int64) {
		t.Helper()
		var got int
		check(t, rawSQL(t, path).QueryRow("PRAGMA user_version").Scan(&got))
		if sums := total(t, store.NewReader(path)); got != version || sums.Calls != calls {
			t.Errorf("version %d with %d calls, want %d with %d", got, sums.Calls, version, calls)
		}
	}
	newer := storetest.Open(t, path)
	put(t, newer, call("a"))
	put(t, older, call("b"))
	must(newer.Update(t.Context(), query.Filter{}, func(r *store.Record) bool { r.Project = "moved"; return true }))
	expect(1, 2)
	check(t, errors.Join(older.Close(), newer.Close()))
	put(t, storetest.Open(t, path), call("c"))
	expect(2, 3)
}
