//go:build linux && (amd64 || arm64)

package tap

import (
	"fmt"
	"net/netip"
)

// marks are the 64-bit values by which the probes recognize a connection. A missing one is 0.
type marks [2]uint64

func marksOf(c Conn) marks { return marks{randomMark(c.Hello), portsMark(c.Src, c.Dst)} }

// randomMark returns the second word of a hello's random. In the first, old
// clients put the time.
func randomMark(records []byte) uint64 {
	const header, start, end = 5, 4 + 2 + 8, 4 + 2 + 16 // past the message's header and version
	var hello []byte
	for len(hello) < end && len(records) > header {
		n := min(int(records[3])<<8|int(records[4]), len(records)-header)
		hello = append(hello, records[header:header+min(n, end)]...)
		records = records[header+n:]
	}
	if len(hello) < end {
		return 0
	}
	return le.Uint64(hello[start:])
}

// portsMark packs both ports and the end of the server's address.
func portsMark(src, dst netip.AddrPort) uint64 {
	if !src.IsValid() || !dst.IsValid() {
		return 0
	}
	addr := dst.Addr().As16()
	return uint64(src.Port())<<48 | uint64(dst.Port())<<32 | uint64(le.Uint32(addr[12:]))
}

// mark tells the probes of a process what a connection is. It needs t.mu.
func (t *Tap) mark(p *process, m marks, token uint32) error {
	for _, word := range m {
		if word == 0 {
			continue
		}
		if err := t.kernel.Marks.Put(bpfKey{Process: p.serial, Word: word}, token); err != nil {
			t.unmark(p, m, token)
			return fmt.Errorf("too many connections are tapped: %w", err)
		}
		p.marked[word] = token
	}
	return nil
}

// unmark undoes mark, unless a later connection has the same ports. It needs t.mu.
func (t *Tap) unmark(p *process, m marks, token uint32) {
	for _, word := range m {
		if p.marked[word] == token {
			_ = t.kernel.Marks.Delete(bpfKey{Process: p.serial, Word: word}) // it fails only if the key is gone
			delete(p.marked, word)
		}
	}
}

// exclude needs t.mu.
func (t *Tap) exclude(p *process, m marks) {
	p.relayed = true
	if t.mark(p, m, uint32(bpfTokenTOKEN_EXCLUDED)) != nil {
		p.unmarked = true
	}
}
