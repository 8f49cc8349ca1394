package metrics

import (
	"bytes"
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/hmeter/hmeter/internal/sink"
)

// The text format is written here because Prometheus's client library has only
// floats, and costs are exact decimals. It would add just 1 MB to the binary and up to
// 1 ms to a command, so use it if this has to grow.

// labels renders pairs of names and values.
func labels(pairs ...string) string {
	var b strings.Builder
	for i := 0; i < len(pairs); i += 2 {
		if i > 0 {
			b.WriteByte(',')
		}
		b.WriteString(pairs[i] + `="`)
		for _, r := range sink.Text(pairs[i+1]) {
			switch r {
			case '\n':
				b.WriteString(`\n`)
			case '\\', '"':
				b.WriteByte('\\')
				fallthrough
			default:
				b.WriteRune(r)
			}
		}
		b.WriteByte('"')
	}
	return b.String()
}

func writeHeader(out *bytes.Buffer, name, kind, help string) {
	fmt.Fprintf(out, "# HELP %s %s\n# TYPE %[1]s %[3]s\n", name, help, kind)
}

// writeFamily writes a value for each set of labels.
func writeFamily[V any](out *bytes.Buffer, name, kind, help string, series map[string]V, format func(V) string) {
	writeHeader(out, name, kind, help)
	for _, set := range slices.Sorted(maps.Keys(series)) {
		fmt.Fprintf(out, "%s{%s} %s\n", name, set, format(series[set]))
	}
}

func integer(n int64) string { return fmt.Sprint(n) }

// boundsMS are the upper ends of a histogram's buckets.
var boundsMS = [...]int64{100, 250, 500, 1000, 2500, 5000, 10_000, 30_000, 60_000, 120_000, 300_000}

type histogram struct {
	within       [len(boundsMS)]int64
	count, sumMS int64
}

// histograms are indexed by their labels.
type histograms map[string]histogram

func (hs histograms) observe(set string, ms int64) {
	h := hs[set]
	h.count, h.sumMS = h.count+1, h.sumMS+ms
	for i, bound := range boundsMS {
		if ms <= bound {
			h.within[i]++
		}
	}
	hs[set] = h
}

func (hs histograms) write(out *bytes.Buffer, name, help string) {
	writeHeader(out, name, "histogram", help)
	for _, set := range slices.Sorted(maps.Keys(hs)) {
		h := hs[set]
		for i, bound := range boundsMS {
			fmt.Fprintf(out, "%s_bucket{%s,le=\"%g\"} %d\n", name, set, float64(bound)/1000, h.within[i])
		}
		fmt.Fprintf(out, "%s_bucket{%s,le=\"+Inf\"} %d\n%[1]s_sum{%[2]s} %[4]g\n%[1]s_count{%[2]s} %[3]d\n", name, set, h.count, float64(h.sumMS)/1000)
	}
}

// A labelLimit bounds cardinality: it admits only the first limit distinct keys.
type labelLimit[K comparable] struct {
	limit int
	seen  map[K]bool
}

func newLabelLimit[K comparable](limit int) labelLimit[K] { return labelLimit[K]{limit, map[K]bool{}} }

func (b labelLimit[K]) admits(key K) bool {
	if len(b.seen) < b.limit {
		b.seen[key] = true
	}
	return b.seen[key]
}
