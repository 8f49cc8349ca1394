package dashboard

import (
	"context"
	"encoding/json"
	"time"

	"github.com/hmeter/hmeter/internal/money"
	"github.com/hmeter/hmeter/internal/period"
	"github.com/hmeter/hmeter/internal/query"
)

// rateWindow is a whole week, so that a weekend weighs the same on any day.
const rateWindow = 7 * day

// A month is this month's running cost, and where it is heading.
type month struct {
	Label  string      `json:"label"`
	Days   []time.Time `json:"days"`
	Today  int         `json:"today"` // an index of Days
	Total  figures     `json:"total"`
	Billed costCurve   `json:"billed"`
	Plan   costCurve   `json:"plan"`
}

// A costCurve is one kind of cost, summed up to the end of each day.
type costCurve struct {
	Running   []*json.Number `json:"running"`
	LastMonth []*json.Number `json:"last_month"` // empty unless the records cover it from its start
	// Projected is nil with less than a day of records, or if the pace is unknown.
	Projected *money.USD `json:"projected_usd"`
}

func (s *snapshot) month(ctx context.Context, req *request) (*month, error) {
	began, err := s.recordsStart(ctx, req)
	if err != nil {
		return nil, err
	}
	this := timeRange{Since: period.Month(req.now, 0), Until: period.Month(req.now, 1), Step: query.Day, Began: began}
	last, _ := this.previous()
	recent := period.Period{Since: req.now.Add(-rateWindow), Until: req.now}.Within(period.Period{Since: began})
	var sums [3]*query.Result
	for i, p := range []period.Period{this.period(), last.period(), recent} {
		if sums[i], err = query.Sum(ctx, s.db, req.query(p, query.Day)); err != nil {
			return nil, err
		}
	}
	v := &month{Label: req.now.Format("January"), Total: figures{sums[0].Total}}
	days := this.buckets(sums[0].Rows, req.now)
	for i, b := range days {
		v.Days = append(v.Days, b.Start)
		if !b.Start.After(req.now) {
			v.Today = i
		}
	}
	var lastDays []*bucket
	if !began.After(last.Since) {
		lastDays = last.buckets(sums[1].Rows, req.now)
	}
	span, pace := recent.Until.Sub(recent.Since), &sums[2].Total
	for m, c := range map[metric]*costCurve{billed: &v.Billed, plan: &v.Plan} {
		c.Running, c.LastMonth = running(days, m), running(lastDays, m)
		if span >= day && m.value(pace) != nil && m.value(&sums[0].Total) != nil {
			ahead := float64(m.sum(pace)) * float64(this.Until.Sub(req.now)) / float64(span)
			c.Projected = new(money.USD(m.sum(&sums[0].Total)) + money.USD(ahead))
		}
	}
	return v, nil
}

func running(days []*bucket, m metric) []*json.Number {
	values := make([]*json.Number, len(days))
	var sum query.Totals
	for i, b := range days {
		sum.Add(&b.total)
		if b.Unseen == "" {
			values[i] = m.value(&sum)
		}
	}
	return values
}
