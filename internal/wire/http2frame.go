package wire

import (
	"encoding/binary"
	"time"

	"golang.org/x/net/http2/hpack"
)

// The client's preface reads as an HTTP/1 head, and then a tail.
const (
	prefaceLine = "PRI * HTTP/2.0"
	prefaceTail = "SM\r\n\r\n"
)

// Frame types and flags, from section 6 of RFC 9113.
const (
	frameData         = 0
	frameHeaders      = 1
	frameReset        = 3
	frameSettings     = 4
	framePushPromise  = 5
	frameGoAway       = 7
	frameContinuation = 9

	flagEndStream  = 0x01
	flagEndHeaders = 0x04
	flagPadded     = 0x08
	flagPriority   = 0x20

	frameHeaderLen = 9
)

type frame struct {
	kind, flags byte
	stream      uint32
	started     time.Time
}

// An h2Side splits one direction into frames. The framer of x/net is not used
// because it pulls its input, and holds a whole frame of up to 16 MiB.
type h2Side struct {
	preface     string // the part not yet read
	sawSettings bool   // the opening SETTINGS has come

	// fixed gathers a frame's header, and then the fields of fixed size that start its payload.
	fixed      [frameHeaderLen + 8]byte
	have, want int
	frame      frame
	left       int // of the payload after those fields, padding included
	padding    int

	blockStart frame // the frame that began block
	inBlock    bool
	block      []byte
	hpack      *hpack.Decoder
}

func (h *http2) feed(from Side, p []byte) error {
	s := &h.sides[from]
	if n := min(len(s.preface), len(p)); n > 0 {
		if string(p[:n]) != s.preface[:n] {
			return errNotHTTP
		}
		s.preface, p = s.preface[n:], p[n:]
	}
	for len(p) > 0 {
		if s.have == 0 {
			s.want, s.frame.started = frameHeaderLen, h.conn.now
		}
		if s.have < s.want {
			n := copy(s.fixed[s.have:s.want], p)
			s.have, p = s.have+n, p[n:]
			if s.have < s.want {
				break
			}
			if err := s.readFixed(); err != nil {
				return err
			}
		} else {
			n := min(len(p), s.left)
			content := p[:max(0, min(n, s.left-s.padding))]
			s.left, p = s.left-n, p[n:]
			if err := h.payload(from, content); err != nil {
				return err
			}
		}
		if s.have == s.want && s.left == 0 {
			s.have = 0
			if err := h.endFrame(from); err != nil {
				return err
			}
		}
	}
	return nil
}

// readFixed is called when a frame's header is whole, and again when its fixed fields are.
func (s *h2Side) readFixed() error {
	f := &s.frame
	if s.have > frameHeaderLen {
		if f.padded() {
			s.padding = int(s.fixed[frameHeaderLen])
		}
		if s.padding > s.left {
			return malformed("an HTTP/2 frame has more padding than payload")
		}
		return nil
	}
	f.kind, f.flags, f.stream = s.fixed[3], s.fixed[4], streamID(s.fixed[5:])
	fields := f.fixedLen()
	s.want += fields
	s.left, s.padding = int(binary.BigEndian.Uint32(s.fixed[:])>>8)-fields, 0
	switch {
	case !s.sawSettings && (f.kind != frameSettings || f.stream != 0):
		return errNotHTTP
	case s.left < 0:
		return malformed("an HTTP/2 frame is too short for its type")
	case s.inBlock != (f.kind == frameContinuation), s.inBlock && f.stream != s.blockStart.stream:
		return malformed("an HTTP/2 header block is out of sequence")
	case f.stream == 0 && (f.kind == frameData || f.kind == frameHeaders):
		return malformed("an HTTP/2 frame names no stream")
	}
	s.sawSettings = true
	if f.kind == frameHeaders || f.kind == framePushPromise {
		s.blockStart, s.inBlock = *f, true
	}
	return nil
}

func (f *frame) padded() bool {
	return f.flags&flagPadded != 0 && (f.kind == frameData || f.kind == frameHeaders || f.kind == framePushPromise)
}

func (f *frame) fixedLen() (n int) {
	switch {
	case f.kind == frameHeaders && f.flags&flagPriority != 0:
		n = 5
	case f.kind == frameReset, f.kind == framePushPromise:
		n = 4
	case f.kind == frameGoAway:
		n = 8
	}
	if f.padded() {
		n++
	}
	return n
}

func streamID(b []byte) uint32 { return binary.BigEndian.Uint32(b) &^ (1 << 31) }

func (h *http2) payload(from Side, p []byte) error {
	s := &h.sides[from]
	switch {
	case s.frame.kind == frameData:
		h.data(from, s.frame.stream, p)
	case !s.inBlock:
	case len(s.block)+len(p) > MaxHead:
		return errHeadSize
	default:
		s.block = append(s.block, p...)
	}
	return nil
}

func (h *http2) endFrame(from Side) error {
	s := &h.sides[from]
	f, fields := &s.frame, s.fixed[frameHeaderLen:]
	switch {
	case f.kind == frameData && f.flags&flagEndStream != 0:
		h.endStream(from, f.stream)
	case f.kind == frameReset:
		h.reset(from, f.stream, binary.BigEndian.Uint32(fields))
	case f.kind == frameGoAway && from == Server:
		h.goAway(streamID(fields))
	case s.inBlock && f.flags&flagEndHeaders != 0:
		// Every block is decoded, wanted or not, since each may change the table.
		err := h.head.decode(s.hpack, s.block)
		s.inBlock, s.block = false, s.block[:0]
		if cap(s.block) > maxKeptBuffer {
			s.block = nil
		}
		// A pushed stream is no call of the client's, and is not followed.
		if err != nil || s.blockStart.kind == framePushPromise {
			return err
		}
		return h.headers(from, &s.blockStart)
	}
	return nil
}
