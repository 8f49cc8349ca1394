package recording

import (
	"math/bits"
	"sync"
	"sync/atomic"

	"github.com/hmeter/hmeter/internal/data/config"
)

// Buffers come in powers of two. The small ones are reused.
const (
	leastShift  = 12
	pooledShift = 20
)

var buffers [pooledShift + 1]sync.Pool

// memory rations the bytes that wait to be masked and written.
type memory struct{ left atomic.Int64 }

func newMemory(cfg *config.Record) *memory {
	m := new(memory)
	m.left.Store(int64(max(24<<20, 3*cfg.BodyLimit())))
	return m
}

func (m *memory) take(n int) bool {
	if m.left.Add(int64(-n)) < 0 {
		m.give(n)
		return false
	}
	return true
}

func (m *memory) give(n int) { m.left.Add(int64(n)) }

// grow moves b to a buffer of at least n bytes. If there is no room, it returns b.
func (m *memory) grow(b []byte, n int) []byte {
	shift := max(leastShift, bits.Len(uint(n-1)))
	if !m.take(1 << shift) {
		return b
	}
	defer m.free(b)
	if shift <= pooledShift {
		if p, ok := buffers[shift].Get().(*[]byte); ok {
			return append((*p)[:0], b...)
		}
	}
	return append(make([]byte, 0, 1<<shift), b...)
}

// free takes back what grow returned.
func (m *memory) free(b []byte) {
	m.give(cap(b))
	if cap(b) > 0 && cap(b) <= 1<<pooledShift {
		buffers[bits.Len(uint(cap(b)-1))].Put(&b)
	}
}
