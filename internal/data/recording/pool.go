package recording

import (
	"math/bits"
	"sync"
	"sync/atomic"

	"github.com/hmeter/hmeter/internal/data/config"
)

// Buffers come in powers of two. The small ones are reused.
const (
	minShift    = 12
	pooledShift = 20
)

var buffers [pooledShift + 1]sync.Pool

// A bufferPool hands out buffers, and bounds the bytes waiting to be masked and written.
type bufferPool struct{ left atomic.Int64 }

func newBufferPool(cfg *config.Record) *bufferPool {
	bp := new(bufferPool)
	bp.left.Store(int64(max(24<<20, 3*cfg.BodyLimit())))
	return bp
}

func (bp *bufferPool) reserve(n int) bool {
	if bp.left.Add(int64(-n)) < 0 {
		bp.release(n)
		return false
	}
	return true
}

func (bp *bufferPool) release(n int) { bp.left.Add(int64(n)) }

// grow moves b to a buffer of at least n bytes. If there is no room, it returns b.
func (bp *bufferPool) grow(b []byte, n int) []byte {
	shift := max(minShift, bits.Len(uint(n-1)))
	if !bp.reserve(1 << shift) {
		return b
	}
	defer bp.free(b)
	if shift <= pooledShift {
		if p, ok := buffers[shift].Get().(*[]byte); ok {
			return append((*p)[:0], b...)
		}
	}
	return append(make([]byte, 0, 1<<shift), b...)
}

// free takes back what grow returned.
func (bp *bufferPool) free(b []byte) {
	bp.release(cap(b))
	if cap(b) > 0 && cap(b) <= 1<<pooledShift {
		buffers[bits.Len(uint(cap(b)-1))].Put(&b)
	}
}
