package flow

import (
	"sync"
	"time"

	"github.com/hmeter/hmeter/internal/wire"
	"github.com/hmeter/hmeter/store"
)

// A batch is a copy of what has passed on a connection since the last parse. It
// is kept in blocks of one size, so that a burst leaves no large buffer behind.
type batch struct {
	pieces []piece
	size   int
	blocks []*block
	free   []byte // the rest of the last block
}

type block [16 << 10]byte

type piece struct {
	from   wire.Side
	at     time.Time
	data   []byte              // empty for the end of that side
	origin func() store.Origin // if not nil, that of the requests from here on
}

var (
	batches = sync.Pool{New: func() any { return new(batch) }}
	blocks  = sync.Pool{New: func() any { return new(block) }}
)

func newBatch() *batch { return batches.Get().(*batch) }

// add copies a piece, into several if it spans blocks.
func (b *batch) add(p piece) {
	b.size += len(p.data)
	for rest := p.data; ; p.origin = nil {
		if len(b.free) == 0 && len(rest) > 0 {
			next := blocks.Get().(*block)
			b.blocks, b.free = append(b.blocks, next), next[:]
		}
		n := copy(b.free, rest)
		p.data, b.free, rest = b.free[:n], b.free[n:], rest[n:]
		b.pieces = append(b.pieces, p)
		if len(rest) == 0 {
			return
		}
	}
}

func (b *batch) release() {
	for _, used := range b.blocks {
		blocks.Put(used)
	}
	clear(b.blocks)
	clear(b.pieces)
	*b = batch{pieces: b.pieces[:0], blocks: b.blocks[:0]}
	batches.Put(b)
}
