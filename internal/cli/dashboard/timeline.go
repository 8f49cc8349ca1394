package dashboard

import (
	"context"
	"encoding/json"
	"slices"
	"time"

	"github.com/hmeter/hmeter/internal/cli/report"
	"github.com/hmeter/hmeter/internal/period"
	"github.com/hmeter/hmeter/internal/query"
)

const (
	day = 24 * time.Hour
	// maxBuckets bounds the empty buckets. One that has calls is always included.
	maxBuckets = 600
	// maxSeries is how many names a chart tells apart; the page has a colour for each.
	maxSeries = 7
)

// recordsStart returns when capture or the records began, whichever is earlier, or now if
// neither has. Spend before that is unknown, not zero.
func (s *snapshot) recordsStart(ctx context.Context, req *request) (time.Time, error) {
	began := req.now
	if s.local != nil {
		c, err := s.local.Coverage(ctx, period.Period{}, req.now)
		if err != nil {
			return began, err
		}
		if !c.Began.IsZero() {
			began = c.Began
		}
	}
	for first, err := range s.db.Records(ctx, query.Filter{}) {
		if err == nil && first.Time.Before(began) {
			began = first.Time
		}
		return began.In(req.zone()), err
	}
	return began.In(req.zone()), nil
}

// A timeRange is a period cut into steps.
type timeRange struct {
	Label string    `json:"label"`
	Since time.Time `json:"since"` // an open start is when the records begin
	Until time.Time `json:"until"` // an open end is now
	Step  query.Dim `json:"step"`
	Began time.Time `json:"records_since"`
}

func (s *snapshot) timeRange(ctx context.Context, req *request) (timeRange, error) {
	began, err := s.recordsStart(ctx, req)
	f := timeRange{Label: req.label(), Since: began, Until: req.now, Began: began}
	if !req.Since.IsZero() {
		f.Since = req.Since.In(req.zone())
	}
	if !req.Until.IsZero() {
		f.Until = req.Until.In(req.zone())
	}
	switch span := f.Until.Sub(f.Since); {
	case span <= 3*day+time.Hour:
		f.Step = query.Hour
	case span <= 100*day:
		f.Step = query.Day
	case span <= 300*day:
		f.Step = query.Week
	default:
		f.Step = query.Month
	}
	return f, err
}

// groupByStep adds f's step to a query's groups. Hours keep the offset that f begins
// with, so that they stay an hour long where the clocks move by half of one.
func (f timeRange) groupByStep(q query.Query) query.Query {
	q.By = append(q.By, f.Step)
	if f.Step == query.Hour {
		q.Zone = time.FixedZone(f.Since.Zone())
	}
	return q
}

// next returns the start of the step after the one that starts at t.
func (f timeRange) next(t time.Time) time.Time {
	switch f.Step {
	case query.Day:
		return period.Day(t, 1)
	case query.Week:
		return period.Week(t, 1)
	case query.Month:
		return period.Month(t, 1)
	}
	return t.Add(time.Hour)
}

// previous returns the range of the same length before f, by the calendar where f is whole
// months or days, and a function that moves a time in f back into it.
func (f timeRange) previous() (timeRange, func(time.Time) time.Time) {
	since, until := f.Since, f.Until
	back := func(t time.Time) time.Time { return t.Add(since.Sub(until)) }
	move := func(t time.Time, months, days int) time.Time {
		if t.Equal(period.Day(t, 0)) { // not every day starts at midnight
			return period.Date(t.Year(), t.Month()-time.Month(months), t.Day()-days, t.Location())
		}
		return t.AddDate(0, -months, -days)
	}
	months := 12*(until.Year()-since.Year()) + int(until.Month()-since.Month())
	days := int(until.Sub(since).Round(day) / day)
	switch {
	case months > 0 && since.Equal(period.Month(since, 0)) && until.Equal(period.Month(until, 0)):
		back = func(t time.Time) time.Time { return move(t, months, 0) }
	case days > 0 && (move(until, 0, days).Equal(since) || move(since, 0, -days).Equal(until)):
		back = func(t time.Time) time.Time { return move(t, 0, days) }
	}
	f.Since, f.Until = back(since), since
	f.Label = report.Describe(f.period(), since.Location())
	return f, back
}

func (f timeRange) period() period.Period { return period.Period{Since: f.Since, Until: f.Until} }

// A bucket is one step of a timeRange.
type bucket struct {
	Start  time.Time `json:"start"`
	Period string    `json:"period"` // the parameter that selects it
	// Value is nil if nothing is known of it: it lies ahead, or before the
	// records begin, or capture was off, or none of its calls has the figure.
	Value   *json.Number `json:"value"`
	Unknown int64        `json:"unknown_requests"`
	// Unseen says why there can be no record of it: "future", "before" or "off".
	Unseen string `json:"unseen,omitempty"`
	Off    int64  `json:"capture_off_seconds"`

	end   time.Time
	total query.Totals
	rows  query.Rows
}

// buckets sorts rows, which are grouped by f's step and oldest first, into its steps.
func (f timeRange) buckets(rows query.Rows, now time.Time) []*bucket {
	buckets := []*bucket{}
	byStart := map[int64]*bucket{}
	at := func(start time.Time) *bucket {
		b := byStart[start.Unix()]
		if b == nil {
			b = &bucket{Start: start, Period: f.Step.Label(start), end: f.next(start)}
			if f.Step == query.Hour {
				b.Period = start.Format(time.RFC3339) + ".." + b.end.Format(time.RFC3339)
			}
			buckets, byStart[start.Unix()] = append(buckets, b), b
		}
		return b
	}
	for t := f.Step.Start(f.Since); t.Before(f.Until) && len(buckets) < maxBuckets; {
		b := at(t)
		if t.After(now) {
			b.Unseen = "future"
		} else if !b.end.After(f.Began) {
			b.Unseen = "before"
		}
		t = b.end
	}
	end := 0
	for row := range rows.All() {
		b := at(row.Start.In(now.Location()))
		b.total.Add(&row.Totals)
		end++
		b.rows, b.Unseen = rows.Slice(end-1-b.rows.Len(), end), ""
	}
	slices.SortFunc(buckets, func(a, b *bucket) int { return a.Start.Compare(b.Start) })
	return buckets
}

// markOff notes for how long capture was off in each bucket. It bisects the list, since
// capture is mostly on, or off, for many buckets in a row.
func (s *snapshot) markOff(ctx context.Context, f timeRange, buckets []*bucket, now time.Time) error {
	if s.local == nil || len(buckets) == 0 {
		return nil
	}
	past := func(since, until time.Time) period.Period {
		return period.Period{Since: since, Until: until}.Within(f.period()).Within(period.Period{Until: now})
	}
	p := past(buckets[0].Start, buckets[len(buckets)-1].end)
	c, err := s.local.Coverage(ctx, p, now)
	switch {
	case err != nil || c.Off == 0:
	case c.Off >= p.Until.Sub(p.Since):
		for _, b := range buckets {
			p := past(b.Start, b.end)
			b.Off = int64(max(p.Until.Sub(p.Since), 0) / time.Second)
			if b.Unseen == "" && b.rows.Len() == 0 {
				b.Unseen = "off"
			}
		}
	case len(buckets) == 1:
		buckets[0].Off = int64(c.Off / time.Second)
	default:
		if err = s.markOff(ctx, f, buckets[:len(buckets)/2], now); err == nil {
			err = s.markOff(ctx, f, buckets[len(buckets)/2:], now)
		}
	}
	return err
}

// timeline returns f's buckets with their figures.
func (s *snapshot) timeline(ctx context.Context, f timeRange, rows query.Rows, m metric, now time.Time) ([]*bucket, error) {
	buckets := f.buckets(rows, now)
	err := s.markOff(ctx, f, buckets, now)
	for _, b := range buckets {
		if b.Unseen == "" {
			b.Value, b.Unknown = m.value(&b.total), m.unknown(&b.total)
		}
	}
	return buckets, err
}

// A series is one name's figure in each bucket.
type series struct {
	Name   *string        `json:"name"` // nil for all the other names together
	Values []*json.Number `json:"values"`
}

// split gives the first groups a series each, and the rest one together.
func split(buckets []*bucket, groups query.Rows, value func(*query.Totals) *json.Number) []series {
	all := make([]series, min(groups.Len(), maxSeries+1))
	place := map[string]int{}
	for i, g := range groups.Slice(0, min(groups.Len(), maxSeries)).List() {
		place[g.Keys[0]], all[i].Name = i, &g.Keys[0]
	}
	for i := range all {
		all[i].Values = make([]*json.Number, len(buckets))
	}
	for at, b := range buckets {
		var totals [maxSeries + 1]query.Totals
		for row := range b.rows.All() {
			i, named := place[row.Keys[0]]
			if !named {
				i = maxSeries
			}
			totals[i].Add(&row.Totals)
		}
		for i := 0; i < len(all) && b.Unseen == ""; i++ {
			all[i].Values[at] = value(&totals[i])
		}
	}
	return all
}
