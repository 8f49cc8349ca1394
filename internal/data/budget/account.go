package budget

import (
	"cmp"
	"context"
	"fmt"
	"io"
	"slices"
	"strings"
	"time"

	"github.com/hmeter/hmeter/internal/base/safetext"
	"github.com/hmeter/hmeter/internal/base/tty"
	"github.com/hmeter/hmeter/internal/money"
	"github.com/hmeter/hmeter/internal/query"
	"github.com/hmeter/hmeter/store"
)

// An Account is a Standing as a person is shown it, with how far it can be relied on.
type Account struct {
	Standing
	// Known stands in for Spent. It is nil if all of the spend is unknown.
	Known    *money.USD `json:"spent_usd"`
	Gaps     int64      `json:"gap_connections"` // that were not metered
	Enforced bool       `json:"enforced"`        // it is set to block, and capture is on
}

// Accounts returns the account of each budget.
func Accounts(ctx context.Context, r *store.Reader, now time.Time) ([]Account, error) {
	return each(ctx, r, now, Budget.Account)
}

// Account returns the budget's account.
func (b Budget) Account(ctx context.Context, r *store.Reader, now time.Time) (a Account, err error) {
	if a.Standing, err = b.Standing(ctx, r, now); err != nil {
		return a, err
	}
	f := query.Filter{Period: a.Period}
	if b.Project != "" {
		f.Where = map[query.Dim][]string{query.Project: {b.Project}}
	}
	if a.Gaps, err = r.CountGaps(ctx, f); err != nil {
		return a, err
	}
	if a.Spent != 0 || !a.low() {
		a.Known = new(a.Spent)
	}
	coverage, err := r.Coverage(ctx, a.Period, now)
	a.Enforced = b.Block && coverage.On
	return a, err
}

// low reports whether the spend leaves something out.
func (a Account) low() bool { return a.Unknown+a.Gaps > 0 }

// String is like that of a Standing, and also allows for gaps.
func (a Account) String() string { return a.text(a.low()) }

// Notes returns sentences on what the accounts leave out, and on blocks that are not enforced.
func Notes(accounts []Account) (notes []string) {
	for _, a := range accounts {
		leavesOut := "T" + safetext.Line(a.Budget.String())[1:] + " leaves out "
		if a.Unknown > 0 {
			notes = append(notes, leavesOut+tty.Count(a.Unknown, "call")+" of unknown cost; see `hmeter report`.")
		}
		if a.Gaps > 0 {
			notes = append(notes, leavesOut+tty.Count(a.Gaps, "connection")+" that went unmetered; see `hmeter gaps`.")
		}
	}
	if slices.ContainsFunc(accounts, func(a Account) bool { return a.Block && !a.Enforced }) {
		notes = append(notes, "A block is not enforced while capture is off; start it with `sudo hmeter up`.")
	}
	return notes
}

// Write writes accounts as a table, with their notes.
func Write(w io.Writer, accounts []Account) error {
	screen := tty.Of(w)
	table := tty.Table{
		Columns: []tty.Column{
			{Title: "PROJECT", Name: true}, {Title: "PER"}, {Title: "SPENT", Right: true}, {Title: "LIMIT", Right: true},
			{Title: "USED", Right: true}, {Title: "AT THE LIMIT"}, {Title: "RESETS", Drop: 1},
		},
		Rows: func(yield func(tty.Row) bool) {
			for _, a := range accounts {
				if !yield(a.row()) {
					return
				}
			}
		},
	}
	if err := table.Write(w, screen); err != nil {
		return err
	}
	for _, note := range Notes(accounts) {
		fmt.Fprintln(w, strings.TrimSuffix(screen.Wrap("", note), "\n"))
	}
	return nil
}

func (a Account) row() tty.Row {
	spent, used, action, style := a.Spent.String(), fmt.Sprint(a.percent(), "%"), "warns", tty.Plain
	if a.Known == nil {
		spent, used = "unknown", "?"
	} else if a.low() {
		spent, used = spent+"+", used+"+"
	}
	switch {
	case a.Over && a.Enforced:
		action, style = "BLOCKING", tty.Red
	case a.Over && a.Block:
		action, style = "OVER, not enforced", tty.Red
	case a.Over:
		action, style = "OVER", tty.Red
	case a.Enforced:
		action = "blocks"
	case a.Block:
		action, style = "not enforced", tty.Yellow
	}
	return tty.Row{
		Cells: []string{cmp.Or(a.Project, "(overall)"), string(a.Per), spent, a.Limit.String(), used, action, a.Until.Format(time.DateOnly)},
		Style: style, Bar: min(1, float64(a.Spent)/float64(a.Limit)),
	}
}
