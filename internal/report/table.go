package report

import (
	"cmp"
	"fmt"
	"io"
	"slices"
	"strings"
	"time"

	"github.com/hmeter/hmeter/internal/money"
	"github.com/hmeter/hmeter/internal/query"
	"github.com/hmeter/hmeter/internal/safetext"
	"github.com/hmeter/hmeter/internal/tty"
)

// labeller returns a function that fills labels with a row's keys, written for people.
func (r *Report) labeller() func(labels []string, row *query.Row) {
	var hour, hourLabel string // many rows in turn have the same
	return func(labels []string, row *query.Row) {
		for i, key := range row.Keys {
			switch r.By[i] {
			case query.Hour:
				if key != hour {
					hour, hourLabel = key, row.Start.Format("2006-01-02 15:04 MST")
				}
				labels[i] = hourLabel
			case query.Day:
				labels[i] = key + " " + row.Start.Weekday().String()[:3]
			default:
				labels[i] = cmp.Or(key, "(none)")
			}
		}
	}
}

// scope names the period and the filters.
func (r *Report) scope() []string {
	parts := []string{Describe(r.Period, r.Zone)}
	if r.Zone != time.Local {
		parts[0] += " (" + r.Zone.String() + ")"
	}
	for d := range query.Hour {
		if names := r.Where[d]; len(names) > 0 {
			parts = append(parts, d.String()+" "+safetext.Line(strings.Join(names, ", ")))
		}
	}
	if r.Match != nil {
		parts = append(parts, "filtered")
	}
	return parts
}

// WriteTable writes the report for a terminal. With a limit above zero, the
// rows beyond it are summed into one: the cheapest, or by time the oldest.
func (r *Report) WriteTable(w io.Writer, s tty.Screen, limit int) error {
	if r.Rows.Len() == 0 {
		fmt.Fprintln(w, s.Wrap("", r.Advice()))
		return r.writeNotes(w, s)
	}
	fmt.Fprintf(w, "%s\n\n", s.Paint(tty.Bold, s.Wrap("", "Spend, "+strings.Join(r.scope(), " · "))))
	if err := r.Table(limit).Write(w, s); err != nil {
		return err
	}
	return r.writeNotes(w, s)
}

// Table returns the rows and their total, limited as by [Report.WriteTable].
func (r *Report) Table(limit int) *tty.Table {
	t := &tty.Table{}
	for _, d := range r.By {
		t.Columns = append(t.Columns, tty.Column{Title: strings.ToUpper(d.String()), Name: !d.IsTime()})
	}
	cached, plan := r.Total.CacheRead+r.Total.CacheWrite > 0, !planned(&r.Total).none()
	t.Columns = append(t.Columns, tty.Column{Title: "CALLS", Right: true, Drop: 1}, tty.Column{Title: "INPUT", Right: true, Drop: 3})
	if cached {
		t.Columns = append(t.Columns, tty.Column{Title: "CACHE R", Right: true, Drop: 4}, tty.Column{Title: "CACHE W", Right: true, Drop: 5})
	}
	t.Columns = append(t.Columns, tty.Column{Title: "OUTPUT", Right: true, Drop: 2})
	if cached {
		t.Columns = append(t.Columns, tty.Column{Title: "HIT", Right: true, Drop: 6}, tty.Column{Title: "SAVED", Point: true, Drop: 7})
	}
	if plan {
		t.Columns = append(t.Columns, tty.Column{Title: "PLAN", Point: true})
	}
	t.Columns = append(t.Columns, tty.Column{Title: "BILLED", Point: true})

	cells := make([]string, len(t.Columns))
	figures := func(sum *query.Totals) []string {
		tokens := func(n int64) string {
			if sum.Requests > 0 && sum.Requests == sum.States[query.Missing].Requests {
				return "?"
			}
			return tty.Compact(n)
		}
		c := append(cells[:len(r.By)], tty.Number(sum.Requests), tokens(sum.Input))
		if cached {
			c = append(c, tokens(sum.CacheRead), tokens(sum.CacheWrite))
		}
		c = append(c, tokens(sum.Output))
		if cached {
			c = append(c, orDash(sum.Prompt() > 0, tty.Percent(sum.CacheHitRate())), orDash(sum.CacheSaved != 0, sum.CacheSaved.String()))
		}
		if plan {
			c = append(c, orDash(!planned(sum).none(), planned(sum).String()))
		}
		return append(c, orDash(!billed(sum).none(), billed(sum).String()))
	}
	summary := func(name string, sum *query.Totals, style tty.Style) tty.Row {
		clear(cells)
		cells[0] = name
		return tty.Row{Cells: figures(sum), Style: style, Rule: style == tty.Bold}
	}

	rows, rest, restName := r.Rows, query.Totals{}, ""
	byTime := slices.ContainsFunc(r.By, query.Dim.IsTime)
	if n := rows.Len() - limit; limit > 0 && n > 0 {
		hidden := rows.Slice(limit, rows.Len())
		if rows, restName = rows.Slice(0, limit), tty.Number(int64(n))+" more"; byTime {
			hidden, rows, restName = r.Rows.Slice(0, n), r.Rows.Slice(n, r.Rows.Len()), tty.Number(int64(n))+" earlier"
		}
		for sum := range hidden.Totals() {
			rest.Add(sum)
		}
	}
	dearest := money.USD(1)
	for sum := range rows.Totals() {
		dearest = max(dearest, sum.Cost())
	}
	label := r.labeller()
	t.Rows = func(yield func(tty.Row) bool) {
		if restName != "" && byTime && !yield(summary(restName, &rest, tty.Faint)) {
			return
		}
		for row := range rows.All() {
			label(cells, row)
			if !yield(tty.Row{Cells: figures(&row.Totals), Bar: float64(row.Cost()) / float64(dearest)}) {
				return
			}
		}
		if restName == "" || byTime || yield(summary(restName, &rest, tty.Faint)) {
			yield(summary("Total", &r.Total, tty.Bold))
		}
	}
	return t
}

func orDash(show bool, text string) string {
	if show {
		return text
	}
	return "-"
}

func (r *Report) writeNotes(w io.Writer, s tty.Screen) error {
	var b strings.Builder
	for _, fact := range r.facts() {
		b.WriteString("\n" + s.Paint(tty.Faint, s.Wrap("", fact)))
	}
	for _, warning := range r.Warnings() {
		b.WriteString("\n" + s.Paint(tty.Yellow, "!") + s.Wrap("! ", warning)[1:])
	}
	if b.Len() == 0 {
		return nil
	}
	_, err := fmt.Fprintln(w, b.String())
	return err
}
