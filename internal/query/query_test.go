package query

import (
	"slices"
	"testing"
	"time"

	"github.com/hmeter/hmeter/internal/money"
)

var noon = time.Date(2026, 11, 1, 12, 0, 0, 0, time.UTC)

func TestQuantilesAreWithinASixteenth(t *testing.T) {
	for ms := int64(0); ms <= maxMillis; ms += 1 + ms/50 {
		var h Histogram
		h[0], h[bins-1] = 1, 1
		h[bin(ms)] += 10
		if got, ok := h.Quantile(0.5); !ok || 16*max(got.Milliseconds()-ms, ms-got.Milliseconds()) > ms {
			t.Fatalf("the median of calls of %d ms is %s", ms, got)
		}
	}
	if _, ok := new(Histogram).Quantile(0.5); ok || bin(1<<62) != bins-1 || bin(-1) != 0 {
		t.Error("the ends of the histogram are wrong")
	}
}

// stack keeps a day's segments as a database would.
type stack [][]byte

func (s *stack) commit(t testing.TB, r *Rollup) {
	data, err := r.Segment(DayOf(noon), func(limit int) (top []byte, err error) {
		if n := len(*s) - 1; n >= 0 && len((*s)[n]) <= limit {
			top, *s = (*s)[n], (*s)[:n]
		}
		return top, nil
	})
	if err != nil {
		t.Fatal(err)
	}
	if data != nil {
		*s = append(*s, data)
	}
}

func sampleCall(i int) *Call {
	return &Call{
		Time: noon.Add(time.Duration(i) * time.Second), Names: Names{Model: "m", Session: time.Duration(i / 3).String()},
		State: State(i % 5), Error: i%7 == 0, Plan: i%4 == 0, Tokens: Tokens{Input: int64(i)}, Cost: new(money.USD(i)), CacheSaved: -1,
		FirstByteMS: int64(i), DurationMS: int64(i * i),
	}
}

func TestSegmentsStayFewAndSumLikeTheirCalls(t *testing.T) {
	q := Query{By: []Dim{Model}, Latency: true}
	var segments stack
	direct, packed := NewScan(q), NewScan(q)
	for i := range 1000 {
		var r Rollup
		r.Add(sampleCall(i))
		if i%10 == 9 {
			r.Remove(sampleCall(i - 9))
		}
		segments.commit(t, &r)
		if i%10 != 0 {
			direct.AddCall(sampleCall(i))
		}
	}
	for _, segment := range segments {
		if err := packed.AddSegment(DayOf(noon), segment); err != nil {
			t.Fatal(err)
		}
	}
	got, want := packed.Result().Total, direct.Result().Total
	if *got.Latency != *want.Latency || !slices.ContainsFunc(got.Latency.Duration[:], func(n int64) bool { return n > 0 }) {
		t.Errorf("latencies are %v, want %v", got.Latency, want.Latency)
	}
	got.Latency, want.Latency = nil, nil
	if got != want || len(segments) > 10 {
		t.Errorf("%d segments sum to %+v, want %+v", len(segments), got, want)
	}
}

func TestAnHourThatRepeatsIsTwoRows(t *testing.T) {
	newYork, err := time.LoadLocation("America/New_York")
	if err != nil {
		t.Fatal(err)
	}
	s := NewScan(Query{By: []Dim{Hour}, Zone: newYork})
	for _, ago := range []time.Duration{5*time.Hour + time.Minute, 6*time.Hour + time.Minute} {
		s.AddCall(&Call{Time: noon.Add(-ago)})
	}
	rows := s.Result().Rows.List()
	if len(rows) != 2 || rows[0].Keys[0] != "2026-11-01T01:00:00-04:00" || rows[1].Keys[0] != "2026-11-01T01:00:00-05:00" ||
		!rows[0].Start.Equal(noon.Add(-7*time.Hour)) {
		t.Errorf("rows = %+v", rows)
	}
}

// A team's segments come from other machines, and a disk can garble any.
func FuzzSegment(f *testing.F) {
	var r Rollup
	var segments stack
	for i := range 5 {
		r.Add(sampleCall(i))
	}
	segments.commit(f, &r)
	f.Add(segments[0])
	f.Add(segments[0][:len(segments[0])-3])
	f.Fuzz(func(t *testing.T, data []byte) {
		sum := func(data []byte) (Totals, error) {
			s := NewScan(Query{By: []Dim{Session, Hour}, Zone: time.UTC, Latency: true, Filter: Filter{Where: map[Dim][]string{Model: {"m"}}}})
			err := s.AddSegment(0, data)
			return Totals{Calls: s.Result().Total.Calls}, err
		}
		before, readErr := sum(data)
		merged, err := Merge([][]byte{data})
		if err != nil || merged == nil {
			return
		}
		if after, err := sum(merged); readErr != nil || err != nil || after != before {
			t.Errorf("%+v (%v) merged to %+v (%v)", before, readErr, after, err)
		}
	})
}
