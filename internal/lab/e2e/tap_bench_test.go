//go:build linux

package e2e

import (
	"cmp"
	"fmt"
	"slices"
	"testing"
	"time"

	"github.com/hmeter/hmeter/internal/lab"
	"github.com/hmeter/hmeter/internal/lab/labtest"
	"github.com/hmeter/hmeter/store"
)

func median[T cmp.Ordered](values []T) T { return slices.Sorted(slices.Values(values))[len(values)/2] }

// A tappedRuntime is a client that is shown no certificate of hmeter's.
type tappedRuntime struct {
	name  string
	start func(shell) *process
	idle  string                    // a command that it answers once it has started
	call  func(lab.Script) []string // the commands that make one call
}

func scriptedCall(s lab.Script) []string { return []string{messagesURL + " " + s.String()} }

var tappedRuntimes = []tappedRuntime{
	{"node", shell.tappedNode, "", scriptedCall},
	{"python", shell.tappedPython, "", scriptedCall},
	{
		"go", func(s shell) *process {
			return s.with("SSL_CERT_FILE="+lab.RootFile, "SSL_CERT_DIR=/none").start("goclient")
		},
		"close", func(s lab.Script) []string { return []string{"lab=" + s.String(), messagesURL} },
	},
}

func (r tappedRuntime) time(p *process, s lab.Script) float64 {
	began := time.Now()
	p.ask(r.call(s)...)
	return time.Since(began).Seconds() * 1000
}

// BenchmarkTappedStream times streams of 1,000 events, in turn by a process that
// hmeter leaves alone and by one that it taps. Their pace is that of a fast model,
// five times that, and as fast as the stand-in can write.
func BenchmarkTappedStream(b *testing.B) {
	labtest.Bench(b, func(b *testing.B, l *labtest.Lab) {
		m := newMachine(b, l)
		m.up("--attached-only")
		shop, calls := m.repo("shop"), 0
		for _, r := range tappedRuntimes {
			plain, tapped := r.start(shop), r.start(shop)
			defer plain.finish()
			defer tapped.finish()
			tapped.ask(r.idle)
			m.dev.must("hmeter", "attach", "--pid", tapped.pid())
			r.time(plain, lab.Script{})
			r.time(tapped, lab.Script{})
			calls++
			for _, pause := range []time.Duration{5 * time.Millisecond, time.Millisecond, 0} {
				b.Run(fmt.Sprintf("%s/pause=%v", r.name, pause), func(b *testing.B) {
					script := lab.Script{Events: 1000, Pause: pause}
					var without, with []float64
					for b.Loop() {
						without, with = append(without, r.time(plain, script)), append(with, r.time(tapped, script))
						calls++
					}
					b.ReportMetric(0, "ns/op")
					b.ReportMetric(median(without), "ms-plain")
					b.ReportMetric(median(with), "ms-tapped")
					b.ReportMetric(100*(median(with)/median(without)-1), "%slower")
				})
			}
		}
		m.wantVia("shop", slices.Repeat([]store.Via{store.ViaTap}, calls)...)
	}, programs...)
}

// BenchmarkTappedFirstCall times the first call of new processes, with hmeter down
// and up, once it has seen their executable.
func BenchmarkTappedFirstCall(b *testing.B) {
	labtest.Bench(b, func(b *testing.B, l *labtest.Lab) {
		const rounds, each = 3, 7
		m := newMachine(b, l)
		shop := m.repo("shop")
		for _, r := range tappedRuntimes[:2] { // Go is tapped only by attach
			first := func() float64 {
				p := r.start(shop)
				defer p.finish()
				p.ask(r.idle)
				return r.time(p, lab.Script{})
			}
			var without, with, ever []float64
			for range rounds {
				for range each {
					without = append(without, first())
				}
				m.up()
				ever = append(ever, first())
				for range each {
					with = append(with, first())
				}
				m.down()
			}
			b.ReportMetric(median(with)-median(without), "ms-later-"+r.name)
			b.ReportMetric(slices.Max(with)-median(without), "ms-latest-"+r.name)
			b.ReportMetric(median(ever)-median(without), "ms-unknown-"+r.name)
		}
		b.ReportMetric(0, "ns/op")
		m.wantVia("shop", slices.Repeat([]store.Via{store.ViaTap}, 2*rounds*(each+1))...)
	}, programs...)
}
