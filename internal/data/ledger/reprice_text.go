package ledger

import (
	"cmp"
	"fmt"
	"io"
	"maps"
	"slices"
	"strings"
	"time"

	"github.com/hmeter/hmeter/internal/base/safetext"
	"github.com/hmeter/hmeter/internal/base/tty"
	"github.com/hmeter/hmeter/internal/money"
	"github.com/hmeter/hmeter/internal/usage/price"
	"github.com/hmeter/hmeter/store"
)

// exact writes an amount in full, with at least its cents.
func exact(u money.USD) string {
	whole, cents, _ := strings.Cut(u.Decimal(), ".")
	whole, negative := strings.CutPrefix(whole, "-")
	text := "$" + whole + "." + cents + "00"[min(len(cents), 2):]
	if negative {
		return "-" + text
	}
	return text
}

func writeWrapped(w io.Writer, prefix, text string) {
	fmt.Fprintln(w, strings.TrimSuffix(tty.Of(w).Wrap(prefix, safetext.Line(text)), "\n"))
}

func writeTable(w io.Writer, rows []tty.Row, columns ...tty.Column) error {
	return (&tty.Table{Columns: columns, Rows: slices.Values(rows)}).Write(w, tty.Of(w))
}

// WriteListings writes a table of models and their rates.
func WriteListings(w io.Writer, listings []price.Listing) error {
	main := []string{"input", "cache_read", "cache_write", "output"}
	var rows []tty.Row
	for _, l := range listings {
		cells := []string{l.Provider, l.Model}
		for _, key := range main {
			cells = append(cells, "-")
			if rate, ok := l.Rates[key]; ok {
				cells[len(cells)-1] = exact(rate)
			}
		}
		also := l.Terms
		// The table has no room for every rate, but a model must show one.
		if _, byToken := l.Rates["input"]; !byToken {
			for _, key := range slices.Sorted(maps.Keys(l.Rates)) {
				if !slices.Contains(main, key) {
					also = append(also, key+" "+exact(l.Rates[key]))
				}
			}
		}
		rows = append(rows, tty.Row{Cells: append(cells, strings.Join(also, ", "))})
	}
	return writeTable(w, rows, tty.Column{Title: "PROVIDER"}, tty.Column{Title: "MODEL", Name: true},
		tty.Column{Title: "INPUT", Point: true}, tty.Column{Title: "CACHE READ", Point: true, Drop: 1},
		tty.Column{Title: "CACHE WRITE", Point: true, Drop: 2}, tty.Column{Title: "OUTPUT", Point: true}, tty.Column{Title: "ALSO", Drop: 3})
}

// Write writes the cost line by line.
func (e *Explanation) Write(w io.Writer, r *store.Record) error {
	about := fmt.Sprintf("%s %s at %s", r.Provider, r.Model, r.Time.UTC().Format(time.RFC3339))
	if e.PricedAs != "" && e.PricedAs != r.Model {
		about += ", priced as " + e.PricedAs
	}
	writeWrapped(w, "", about)
	total := "unknown"
	if e.Total != nil {
		total = exact(*e.Total)
	}
	var rows []tty.Row
	for _, l := range e.Lines {
		rows = append(rows, tty.Row{Cells: cellsOf(l)})
	}
	fmt.Fprintln(w)
	err := writeTable(w, append(rows, tty.Row{Cells: []string{"total", "", "", "", total, ""}, Rule: true, Style: tty.Bold}),
		tty.Column{Title: "ITEM"}, tty.Column{Title: "QUANTITY", Right: true}, tty.Column{Title: "RATE", Point: true},
		tty.Column{Title: "PER"}, tty.Column{Title: "AMOUNT", Point: true}, tty.Column{Title: "SOURCE", Name: true})
	notes := e.Remarks(r)
	if len(notes) > 0 {
		fmt.Fprintln(w)
	}
	for _, note := range notes {
		writeWrapped(w, "- ", note)
	}
	return err
}

func cellsOf(l price.Line) []string {
	item, quantity, rate, per, amount := l.Item, "", "", "", "no rate"
	if l.Model != "" {
		item += " (" + l.Model + ")"
	}
	if l.Per != 0 {
		quantity, per = tty.Number(l.Quantity), tty.Number(l.Per)
	}
	if l.Item == "audio" {
		quantity, per = fmt.Sprintf("%.3f s", float64(l.Quantity)/1000), "hour"
	}
	if l.Rate != nil {
		rate = exact(*l.Rate)
	}
	if l.Amount != nil {
		amount = exact(*l.Amount)
	}
	return []string{item, quantity, rate, per, amount, l.Source}
}

// Remarks returns the notes that go with a record's cost.
func (e *Explanation) Remarks(r *store.Record) []string {
	notes := slices.Clone(e.Notes)
	add := func(holds bool, note string) {
		if holds {
			notes = append(notes, note)
		}
	}
	add(e.Reason != "", "unpriced: "+e.Reason)
	add(e.Fix != "", "fix: "+e.Fix)
	add(e.CacheSaved > 0, "caching saved "+exact(e.CacheSaved))
	add(e.CacheSaved < 0, "writing the cache cost "+exact(-e.CacheSaved)+" more than reading it saved")
	add(r.Usage == store.Partial, "the call was cut short, so it may have cost more")
	add(r.Usage == store.Estimated, "the counts are estimates")
	add(r.Billing == store.Plan && r.Usage != store.None, "a plan covers this call; the cost is what the API would charge")
	stored := "no price"
	if e.Stored != nil {
		stored = exact(*e.Stored)
	}
	add(e.Stale(), "the record has "+stored+", from the prices of its day; `hmeter reprice` updates it")
	return notes
}

// Write writes the changes by model, and why calls stay unpriced.
func (res *RepriceResult) Write(w io.Writer) error {
	row := func(r *RepriceRow, model string) tty.Row {
		var notes []string
		if r.Gained > 0 {
			notes = append(notes, tty.Number(r.Gained)+" newly priced")
		}
		if r.Lost > 0 {
			notes = append(notes, tty.Number(r.Lost)+" newly unpriced")
		}
		before, after := r.Before.String(), r.After.String()
		if r.Gained == r.Changed {
			before = "unpriced"
		}
		if r.Lost == r.Changed {
			after = "unpriced"
		}
		return tty.Row{Cells: []string{r.Provider, model, tty.Number(r.Changed), before, after, strings.Join(notes, ", ")}}
	}
	var rows []tty.Row
	for _, r := range res.Rows {
		if r.Changed > 0 {
			rows = append(rows, row(r, cmp.Or(r.Model, "(none)")))
		}
	}
	if len(rows) > 1 {
		total := row(&res.Total, "")
		total.Cells[0], total.Rule, total.Style = "total", true, tty.Bold
		rows = append(rows, total)
	}
	if len(rows) > 0 {
		err := writeTable(w, rows, tty.Column{Title: "PROVIDER"}, tty.Column{Title: "MODEL", Name: true}, tty.Column{Title: "RECORDS", Right: true},
			tty.Column{Title: "BEFORE", Point: true}, tty.Column{Title: "AFTER", Point: true}, tty.Column{})
		if err != nil {
			return err
		}
		fmt.Fprintln(w)
	}
	for _, r := range res.Rows {
		if r.Unpriced > 0 {
			writeWrapped(w, "- ", fmt.Sprintf("%s without a price: %s; %s", tty.Count(r.Unpriced, "record"), r.Reason, r.Fix))
		}
	}
	return nil
}
