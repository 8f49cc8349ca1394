package live

import (
	"cmp"
	"context"
	"maps"
	"slices"
	"time"

	"github.com/hmeter/hmeter/internal/money"
	"github.com/hmeter/hmeter/internal/period"
	"github.com/hmeter/hmeter/internal/query"
	"github.com/hmeter/hmeter/store"
)

const (
	window     = time.Hour       // what the tables cover
	paceWindow = 5 * time.Minute // what the spend per hour is measured over
	slices5m   = int(window / paceWindow)
	maxRecent  = 40
)

// A watcher keeps the last hour's calls up to date.
type watcher struct {
	reader *store.Reader
	filter query.Filter
	feed   *feed
	calls  map[string]*call // by record id
	recent []store.Record   // newest first
}

type call struct {
	query.Call
	pid   int
	ended time.Time
}

// A board is what `top` shows at one moment.
type board struct {
	now                 time.Time
	capturing           bool
	gaps                int64 // in the window
	today               query.Totals
	all                 spender
	projects, processes []*spender // the fastest spending first
	flights, recent     []store.Record
}

// A spender is a project or a process.
type spender struct {
	spenderKey
	hour, lately query.Totals // in window and in paceWindow
	history      [slices5m]money.USD
	flying       int64
}

type spenderKey struct {
	project, program string
	pid              int
}

// add counts a call when it ended, as its cost was not known before.
func (s *spender) add(c *call, now time.Time) {
	s.hour.AddCall(&c.Call)
	ago := min(max(int(now.Sub(c.ended)/paceWindow), 0), slices5m-1)
	if ago == 0 {
		s.lately.AddCall(&c.Call)
	}
	if c.Cost != nil {
		s.history[slices5m-1-ago] += *c.Cost
	}
}

// pace returns what an hour would cost at the rate of the last minutes.
func (s *spender) pace() *query.Totals {
	t := s.lately
	t.Billed *= money.USD(slices5m)
	t.Plan *= money.USD(slices5m)
	return &t
}

func (w *watcher) note(rec *store.Record, since time.Time) {
	delete(w.calls, rec.ID)
	w.recent = slices.DeleteFunc(w.recent, func(r store.Record) bool { return r.ID == rec.ID })
	c := rec.Call()
	if rec.Time.Before(since) || !w.filter.Match(&c) || !notable(rec) {
		return
	}
	w.calls[rec.ID] = &call{c, rec.PID, rec.Time.Add(time.Duration(rec.DurationMS) * time.Millisecond)}
	end := func(r *store.Record) int64 { return r.Time.UnixMilli() + r.DurationMS }
	i, _ := slices.BinarySearchFunc(w.recent, end(rec), func(r store.Record, at int64) int { return cmp.Compare(at, end(&r)) })
	w.recent = slices.Insert(w.recent, i, *rec)
	w.recent = w.recent[:min(len(w.recent), maxRecent)]
}

func (w *watcher) update(ctx context.Context, hour query.Filter) error {
	if w.feed == nil {
		feed, err := newFeed(ctx, w.reader)
		if err != nil {
			return err
		}
		w.calls = map[string]*call{}
		for rec, err := range w.reader.Records(ctx, hour) {
			if err != nil {
				return err
			}
			w.note(rec, hour.Since)
		}
		w.feed = feed
	}
	maps.DeleteFunc(w.calls, func(_ string, c *call) bool { return c.Time.Before(hour.Since) })
	return w.feed.poll(ctx, func(rec *store.Record, _ bool) error {
		w.note(rec, hour.Since)
		return nil
	})
}

// look returns the board as it is now.
func (w *watcher) look(ctx context.Context, now time.Time) (*board, error) {
	hour := query.Filter{Period: period.Period{Since: now.Add(-window)}, Where: w.filter.Where}
	if err := w.update(ctx, hour); err != nil {
		return nil, err
	}
	today, err := query.Sum(ctx, w.reader, query.Query{Filter: query.Filter{Period: period.Period{Since: period.Day(now, 0)}, Where: hour.Where}})
	if err != nil {
		return nil, err
	}
	coverage, err := w.reader.Coverage(ctx, hour.Period, now)
	if err != nil {
		return nil, err
	}
	b := &board{now: now, capturing: coverage.On, today: today.Total, recent: slices.Clone(w.recent)}
	if b.gaps, err = w.reader.CountGaps(ctx, hour); err != nil {
		return nil, err
	}
	if b.flights, err = w.reader.InFlight(ctx); err != nil {
		return nil, err
	}
	b.flights = slices.DeleteFunc(b.flights, func(r store.Record) bool { return !w.filter.Match(new(r.Call())) })

	projects, processes := map[spenderKey]*spender{}, map[spenderKey]*spender{}
	of := func(project, program string, pid int) [3]*spender {
		get := func(m map[spenderKey]*spender, key spenderKey) *spender {
			if m[key] == nil {
				m[key] = &spender{spenderKey: key}
			}
			return m[key]
		}
		return [...]*spender{&b.all, get(projects, spenderKey{project: project}), get(processes, spenderKey{project, program, pid})}
	}
	for _, c := range w.calls {
		for _, s := range of(c.Names[query.Project], c.Names[query.Program], c.pid) {
			s.add(c, now)
		}
	}
	for _, r := range b.flights {
		for _, s := range of(r.Project, r.Program, r.PID) {
			s.flying++
		}
	}
	order := func(x, y *spender) int {
		return cmp.Or(cmp.Compare(y.lately.Cost(), x.lately.Cost()), cmp.Compare(y.flying, x.flying), cmp.Compare(y.hour.Cost(), x.hour.Cost()),
			cmp.Compare(x.project, y.project), cmp.Compare(x.pid, y.pid), cmp.Compare(x.program, y.program))
	}
	b.projects, b.processes = slices.SortedFunc(maps.Values(projects), order), slices.SortedFunc(maps.Values(processes), order)
	return b, nil
}
