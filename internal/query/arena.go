package query

import (
	"bytes"
	"encoding/binary"
	"hash/maphash"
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
	slots  []hashed // an open hash table, at most half full
}

type hashed struct{ hash, number uint32 } // the hash is odd, or the slot is free

var seed = maphash.MakeSeed()

func (d *dictionary) get(number uint32) []byte { return d.text.get(d.places[number]) }

func (d *dictionary) number(b []byte) uint32 {
	if old := d.slots; 2*len(d.places) >= len(old) {
		d.slots = make([]hashed, max(2*len(old), 64))
		for _, h := range old {
			if h.hash != 0 {
				*d.find(h.hash, func(uint32) bool { return false }) = h
			}
		}
	}
	hash := uint32(maphash.Bytes(seed, b)) | 1
	slot := d.find(hash, func(number uint32) bool { return bytes.Equal(d.get(number), b) })
	if slot.hash == 0 {
		p := d.text.add(len(b))
		copy(d.text.get(p), b)
		*slot, d.places = hashed{hash, uint32(len(d.places))}, append(d.places, p)
	}
	return slot.number
}

// find returns the slot with that hash whose number is the one, or else a free slot.
func (d *dictionary) find(hash uint32, isTheOne func(number uint32) bool) *hashed {
	for i := int(hash >> 1); ; i++ {
		if slot := &d.slots[i&(len(d.slots)-1)]; slot.hash == 0 || slot.hash == hash && isTheOne(slot.number) {
			return slot
		}
	}
}
