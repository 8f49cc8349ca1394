package team

import (
	"cmp"
	"fmt"
	"os"
	"strconv"
	"testing"
	"time"

	"github.com/hmeter/hmeter/internal/lab/storetest"
	"github.com/hmeter/hmeter/internal/period"
	"github.com/hmeter/hmeter/internal/query"
	"github.com/hmeter/hmeter/internal/sink/team/teamtest"
)

// BenchmarkTeam syncs a month of HMETER_BENCH_RECORDS records from 20 machines,
// one after another, and then reports on them.
func BenchmarkTeam(b *testing.B) {
	const machines, month = 20, 30 * 24 * time.Hour
	n, err := strconv.Atoi(cmp.Or(os.Getenv("HMETER_BENCH_RECORDS"), "200000"))
	must(b, err)
	db := connect(b, teamtest.Start(b, true).NewDatabase())
	var syncing time.Duration
	for i := range machines {
		m := newMachine(b, fmt.Sprint("m", i))
		storetest.Fill(b, m.Writer, storetest.Records(storetest.Options{Seed: uint64(i), N: n / machines, Until: until, Span: month}))
		start := time.Now()
		m.sync(b, db)
		syncing += time.Since(start)
	}
	b.Run("sync", func(b *testing.B) {
		b.ReportMetric(0, "ns/op")
		b.ReportMetric(float64(n)/syncing.Seconds(), "records/s")
	})
	b.Run("report", func(b *testing.B) {
		q := query.Query{By: []query.Dim{query.Project, query.Machine, query.Model}}
		q.Period = period.Period{Since: until.Add(-month - 7*time.Minute), Until: until.Add(7 * time.Minute)}
		for b.Loop() {
			res, err := query.Sum(b.Context(), db, q)
			must(b, err)
			if res.Total.Calls != int64(n/machines*machines) {
				b.Fatalf("summed %d of %d records", res.Total.Calls, n)
			}
		}
		b.ReportMetric(float64(n), "records")
	})
}
