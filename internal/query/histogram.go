package query

import (
	"math"
	"math/bits"
	"time"
)

// Latency is that of the model calls that did not fail.
type Latency struct{ FirstByte, Duration Histogram }

// A Histogram counts times in eight bins for each doubling, up to 4.6 hours.
type Histogram [bins]int64

const (
	maxMillis = 1<<24 - 1
	bins      = 176 // bin(maxMillis) + 1
)

func bin(ms int64) int {
	ms = min(max(ms, 0), maxMillis)
	shift := max(bits.Len64(uint64(ms))-4, 0)
	return shift*8 + int(ms>>shift)
}

// Quantile returns the time within which the part q of the calls lie, such as
// 0.95. It is right to 1 part in 16. With no calls, ok is false.
func (h *Histogram) Quantile(q float64) (d time.Duration, ok bool) {
	var total int64
	for _, n := range h {
		total += n
	}
	rank := max(int64(math.Ceil(q*float64(total))), 1)
	for i, n := range h {
		rank -= n
		if rank <= 0 {
			shift := max(i/8-1, 0)
			middle := (i-shift*8)<<shift + 1<<shift/2
			return time.Duration(middle) * time.Millisecond, true
		}
	}
	return 0, false
}
