//go:build linux && (amd64 || arm64)

package tap

import (
	"os"
	"os/exec"
	"slices"
	"testing"
	"time"

	"github.com/hmeter/hmeter/internal/lab/labtest"
)

func median(times []time.Duration) float64 {
	slices.Sort(times)
	return times[len(times)/2].Seconds() * 1000
}

// BenchmarkFirstCall reports how long the hello of a new process is held: the
// first time ever, and once its executable is known.
func BenchmarkFirstCall(b *testing.B) {
	labtest.Bench(b, func(b *testing.B, l *labtest.Lab) {
		for _, argv := range [][]string{node("h1"), python("blocking")} {
			b.Run(argv[1][len("testdata/"):], func(b *testing.B) {
				r := newRig(b, l)
				first := func() time.Duration {
					c := r.start(argv...)
					defer c.stop()
					c.call(tapped, 1000, 1)
					c.whole(1)
					return c.served(tapped)[0].held
				}
				ever := first()
				var held []time.Duration
				for b.Loop() {
					held = append(held, first())
				}
				b.ReportMetric(0, "ns/op")
				b.ReportMetric(ever.Seconds()*1000, "ms-first-ever")
				b.ReportMetric(median(held), "ms-median")
				b.ReportMetric(slices.Max(held).Seconds()*1000, "ms-max")
			})
		}
	})
}

// BenchmarkInspect finds the symbols in Node, the largest file of its kind.
func BenchmarkInspect(b *testing.B) {
	f := must(os.Open(must(exec.LookPath("node"))))
	defer f.Close()
	b.ReportAllocs()
	for b.Loop() {
		must(inspect(f, thisMachine()))
	}
}
