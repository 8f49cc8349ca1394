package store_test

import (
	"slices"
	"testing"
	"time"

	"github.com/hmeter/hmeter/internal/lab/storetest"
	"github.com/hmeter/hmeter/internal/query"
	"github.com/hmeter/hmeter/store"
)

// BenchmarkPut writes records in the batches that 3,000 calls a second make.
func BenchmarkPut(b *testing.B) {
	for _, name := range []string{"sessions", "scattered", "response-ids"} {
		b.Run(name, func(b *testing.B) {
			records := slices.Collect(storetest.Records(storetest.Options{N: 8000, Until: now, Scattered: name == "scattered"}))
			w, at, n := storetest.New(b), now, 0
			b.ReportAllocs()
			start := storetest.CPUTime()
			for b.Loop() {
				r := records[n%len(records)]
				at = at.Add(time.Second / 3000)
				r.ID, r.Time = store.NewID(at), at
				if name == "response-ids" {
					r.ResponseID = "resp_" + store.ShortID(r.ID)
				}
				w.Put(r)
				n++
				if n%300 == 0 {
					check(b, w.Flush(b.Context()))
				}
			}
			b.ReportMetric(float64(storetest.CPUTime()-start)/float64(n), "cpu-ns/op")
		})
	}
}

// BenchmarkRecords reads 10,000 records.
func BenchmarkRecords(b *testing.B) {
	w := storetest.New(b, generate(10000)...)
	for b.Loop() {
		for _, err := range w.Records(b.Context(), query.Filter{}) {
			check(b, err)
		}
	}
}
