package query

import (
	"bytes"
	"encoding/binary"
	"hash/maphash"
	"math/bits"
)

// An arena holds byte strings end to end. A report can have hundreds of thousands
// of rows, which as objects and in maps would take several times the memory.
type arena struct{ chunks [][]byte }

type place struct{ chunk, at uint32 }

// add makes room for n bytes, which [arena.get] returns.
func (a *arena) add(n int) place {
	const firstChunk, largestChunk = 1 << 10, 256 << 10
	need, last := binary.MaxVarintLen64+n, len(a.chunks)-1
	if last < 0 || cap(a.chunks[last])-len(a.chunks[last]) < need {
		size := min(firstChunk<<min(len(a.chunks), 16), largestChunk)
		a.chunks, last = append(a.chunks, make([]byte, 0, max(size, need))), last+1
	}
	p := place{uint32(last), uint32(len(a.chunks[last]))}
	chunk := binary.AppendUvarint(a.chunks[last], uint64(n))
	a.chunks[last] = chunk[:len(chunk)+n]
	return p
}

func (a *arena) get(p place) []byte {
	b := a.chunks[p.chunk][p.at:]
	n, size := binary.Uvarint(b)
	return b[size:][:n:n]
}

// A dictionary numbers byte strings from 0, in the order in which they first come.
type dictionary struct {
	text   arena
	places []place  // by number
	slots  []uint32 // an open hash table of numbers plus one, at most half full
}

var seed = maphash.MakeSeed()

func (d *dictionary) get(number uint32) []byte { return d.text.get(d.places[number]) }

func (d *dictionary) number(b []byte) uint32 {
	if 2*len(d.places) >= len(d.slots) {
		d.slots = make([]uint32, max(2<<bits.Len(uint(len(d.places))), 64))
		for i := range uint32(len(d.places)) {
			*d.find(d.get(i)) = i + 1
		}
	}
	slot := d.find(b)
	if *slot == 0 {
		p := d.text.add(len(b))
		copy(d.text.get(p), b)
		d.places = append(d.places, p)
		*slot = uint32(len(d.places))
	}
	return *slot - 1
}

// find returns the slot that holds b, or would.
func (d *dictionary) find(b []byte) *uint32 {
	for i := maphash.Bytes(seed, b); ; i++ {
		slot := &d.slots[i&uint64(len(d.slots)-1)]
		if *slot == 0 || bytes.Equal(d.get(*slot-1), b) {
			return slot
		}
	}
}
