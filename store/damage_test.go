package store_test

import (
	"bytes"
	"errors"
	"fmt"
	"os"
	"strings"
	"testing"
	"time"

	"github.com/hmeter/hmeter/internal/lab/storetest"
	"github.com/hmeter/hmeter/internal/period"
	"github.com/hmeter/hmeter/internal/query"
	"github.com/hmeter/hmeter/store"
)

func TestASalvageCarriesMoreThanRecords(t *testing.T) {
	const page, budgets, gaps = 4096, 60, 300
	for name, c := range map[string]struct {
		root, text    string // the page to spoil: the root of a table or index, or the one with this text
		keep          int    // or the number of pages to cut the file to
		budgets, gaps int    // at least
		losses        store.Losses
	}{
		"records":              {root: "records", budgets: budgets, gaps: gaps},
		"meta":                 {root: "meta", budgets: budgets, gaps: gaps},
		"index of settings":    {root: "sqlite_autoindex_settings_1", budgets: budgets, gaps: gaps},
		"index of gaps":        {root: "sqlite_autoindex_gaps_1", budgets: budgets, gaps: gaps},
		"root of settings":     {root: "settings", gaps: gaps, losses: store.Losses{Settings: true}},
		"one page of settings": {text: "limit 30 ", budgets: budgets - 9, gaps: gaps, losses: store.Losses{Settings: true}},
		"one page of gaps":     {text: "detail 150 ", budgets: budgets, gaps: gaps - 18, losses: store.Losses{Gaps: true}},
		"the end cut off":      {keep: 150, budgets: budgets, gaps: gaps},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			path := tempDB(t)
			w := storetest.Open(t, path)
			for i := range budgets {
				check(t, w.Set(fmt.Sprint("budget/", i), fmt.Sprint("limit ", i, strings.Repeat(" ", 400))))
			}
			for i := range gaps {
				w.PutGap(store.Gap{PID: i, Detail: fmt.Sprint("detail ", i, strings.Repeat(" ", 200)), First: now})
			}
			w.SetCapturing(true)
			check(t, w.Flush(t.Context()))
			put(t, w, generate(3000)...)
			check(t, w.Close())
			later := time.Now().Add(time.Hour)
			before := must(w.Coverage(t.Context(), period.Period{}, later))

			file := must(os.ReadFile(path))
			at := bytes.LastIndex(file, []byte(c.text)) / page
			if c.root != "" {
				db := rawSQL(t, path)
				check(t, errors.Join(db.QueryRow("SELECT rootpage - 1 FROM sqlite_schema WHERE name = ?", c.root).Scan(&at), db.Close()))
			}
			if c.keep > 0 {
				file = file[:c.keep*page]
			} else {
				copy(file[at*page:], bytes.Repeat([]byte("garbage!"), page/8))
			}
			check(t, os.WriteFile(path, file, 0o644))

			w = storetest.Open(t, path)
			check(t, w.Check(t.Context()))
			if got := len(must(w.Settings(t.Context(), "budget/"))); got < c.budgets {
				t.Errorf("%d budgets at once", got)
			}
			eventually(t, "the salvage ends", func() bool { return len(must(w.Settings(t.Context(), "salvage/"))) == 0 })
			if got := int(must(w.CountGaps(t.Context(), query.Filter{}))); got < c.gaps || got > gaps {
				t.Errorf("%d gaps", got)
			}
			if after := must(w.Coverage(t.Context(), period.Period{}, later)); after != before || after.Off == 0 {
				t.Errorf("the coverage was %+v, and is %+v", before, after)
			}
			if got := must(w.Losses(t.Context(), w.Health().SetAside)); got != c.losses {
				t.Errorf("losses = %+v", got)
			}
		})
	}
}
