package wire

import (
	"encoding/binary"
	"fmt"
	"math/bits"
	"sync"
	"time"
)

// The first two bytes of a frame, from section 5.2 of RFC 6455.
const (
	wsFinal      = 0x80
	wsCompressed = 0x40
	wsReserved   = 0x30
	wsOpcode     = 0x0f
	wsMasked     = 0x80

	opContinuation = 0
	opBinary       = 2
	opClose        = 8
	opPong         = 10
)

const deflateWindow = 32 << 10

// messageTail is the flush marker that RFC 7692 strips from a message, and then an
// empty final block, so that each message is a whole deflate stream.
var messageTail = []byte{0, 0, 0xff, 0xff, 1, 0, 0, 0xff, 0xff}

var unmaskBuffers = sync.Pool{New: func() any { return new([16 << 10]byte) }}

// A socket reads the frames of a WebSocket. It ignores the negotiated extensions: each
// message says whether it is compressed, and keeping history is harmless if it goes
// unused.
type socket struct {
	to     Exchange
	now    time.Time
	sides  [2]wsSide
	closed [2]bool // who has sent a close frame
}

type wsSide struct {
	header  [14]byte
	have    int
	inFrame bool
	left    uint64
	mask    uint32 // rotated so that its low byte masks the next byte

	inMessage  bool
	compressed bool
	inflater   *decoder
	history    []byte // ends with the last deflateWindow bytes inflated
}

func newSocket(to Exchange) *socket { return &socket{to: to} }

// closedCleanly reports whether a side sent a close frame and the server's last message is complete.
func (s *socket) closedCleanly() bool {
	return (s.closed[Client] || s.closed[Server]) && !s.sides[Server].inMessage
}

func (s *socket) release() {
	for i := range s.sides {
		if d := s.sides[i].inflater; d != nil {
			d.stop()
		}
		s.sides[i] = wsSide{}
	}
}

func (s *socket) feed(from Side, at time.Time, p []byte) error {
	s.now = at
	w := &s.sides[from]
	for len(p) > 0 && !s.closed[from] {
		var piece []byte
		if w.inFrame {
			n := min(uint64(len(p)), w.left)
			piece, p, w.left = p[:n], p[n:], w.left-n
		} else {
			n := copy(w.header[w.have:w.headerLen()], p)
			w.have, p = w.have+n, p[n:]
			if w.have < w.headerLen() {
				continue
			}
			if err := w.startFrame(); err != nil {
				return err
			}
		}
		if w.left == 0 {
			w.inFrame, w.have = false, 0
		}
		if op := w.header[0] & wsOpcode; op >= opClose {
			s.closed[from] = op == opClose && !w.inFrame
		} else if err := s.unmask(from, piece, !w.inFrame && w.header[0]&wsFinal != 0); err != nil {
			return err
		}
	}
	return nil
}

// headerLen is the length of the frame's header, so far as that is known yet.
func (w *wsSide) headerLen() int {
	n := 2
	if w.have < n {
		return n
	}
	switch w.header[1] &^ wsMasked {
	case 126:
		n += 2
	case 127:
		n += 8
	}
	if w.header[1]&wsMasked != 0 {
		n += 4
	}
	return n
}

func (w *wsSide) startFrame() error {
	w.inFrame, w.left, w.mask = true, uint64(w.header[1]&^wsMasked), 0
	switch w.left {
	case 126:
		w.left = uint64(binary.BigEndian.Uint16(w.header[2:]))
	case 127:
		w.left = binary.BigEndian.Uint64(w.header[2:])
	}
	if w.header[1]&wsMasked != 0 {
		w.mask = binary.LittleEndian.Uint32(w.header[w.have-4:])
	}
	switch op := w.header[0] & wsOpcode; {
	case w.header[0]&wsReserved != 0:
		return fmt.Errorf("%w: a WebSocket extension other than permessage-deflate", ErrProtocol)
	case op > opPong, op > opBinary && op < opClose:
		return malformed("unknown WebSocket opcode")
	case op >= opClose:
		if w.left > 125 {
			return malformed("a WebSocket control frame is too long")
		}
	case w.inMessage != (op == opContinuation):
		return malformed("a WebSocket fragment is out of sequence")
	case op != opContinuation:
		w.inMessage, w.compressed = true, w.header[0]&wsCompressed != 0
	}
	return nil
}

// unmask passes on a piece of a data frame, by way of a copy if it is masked.
func (s *socket) unmask(from Side, p []byte, last bool) error {
	w := &s.sides[from]
	if w.mask == 0 || len(p) == 0 {
		return s.message(from, p, last)
	}
	buf := unmaskBuffers.Get().(*[16 << 10]byte)
	defer unmaskBuffers.Put(buf)
	for len(p) > 0 {
		n := min(len(p), len(buf))
		w.mask = applyMask(buf[:n], p[:n], w.mask)
		p = p[n:]
		if err := s.message(from, buf[:n], last && len(p) == 0); err != nil {
			return err
		}
	}
	return nil
}

// applyMask returns the mask for the byte after src.
func applyMask(dst, src []byte, mask uint32) uint32 {
	wide := uint64(mask)<<32 | uint64(mask)
	for len(src) >= 8 {
		binary.LittleEndian.PutUint64(dst, binary.LittleEndian.Uint64(src)^wide)
		dst, src = dst[8:], src[8:]
	}
	for i, b := range src {
		dst[i] = b ^ byte(mask)
		mask = bits.RotateLeft32(mask, -8)
	}
	return mask
}

func (s *socket) message(from Side, p []byte, last bool) error {
	w := &s.sides[from]
	if w.compressed {
		if err := s.inflate(from, p, last); err != nil {
			return err
		}
		p = nil
	}
	if last {
		w.inMessage = false
	}
	if last || len(p) > 0 {
		s.to.Message(from, s.now, p, last)
	}
	return nil
}

func (s *socket) inflate(from Side, p []byte, last bool) error {
	w := &s.sides[from]
	if w.inflater == nil {
		w.inflater = newDecoder(codingRaw, func(p []byte) error {
			w.remember(p)
			s.to.Message(from, s.now, p, false)
			return nil
		})
	}
	d := w.inflater
	d.dict = w.history // read only at the start of a message
	if err := d.write(p); err != nil || !last {
		return err
	}
	if d.bytesIn == 0 {
		// Some senders give an empty message no block at all.
		if err := d.write([]byte{0}); err != nil {
			return err
		}
	}
	if err := d.write(messageTail); err != nil {
		return err
	}
	return d.finish()
}

// remember adds p, which is shorter than the window, to the history. The slack
// makes sliding rare.
func (w *wsSide) remember(p []byte) {
	if len(w.history)+len(p) > deflateWindow+deflateWindow/4 {
		w.history = w.history[:copy(w.history, w.history[len(w.history)+len(p)-deflateWindow:])]
	}
	w.history = append(w.history, p...)
}
