package wire

import (
	"io"
	"iter"
)

// A decoder runs a decompressor, which wants to pull its input, on input that is
// pushed. The decompressor lives in a coroutine, which is suspended whenever it has
// output to give or no input left. One decoder can read several streams in turn.
type decoder struct {
	coding coding
	out    func([]byte) error
	nested bool   // its input comes from another decoder
	dict   []byte // the history that a raw deflate stream starts with

	resume func() ([]byte, bool)
	stop   func()
	yield  func([]byte) bool // hands over output, or nil to wait for input

	in                []byte
	eof               bool // no input follows in
	ended             bool // the stream is over, with err
	err               error
	bytesIn, bytesOut int64
}

// newDecoder returns a decoder that passes its output to out. Call stop to free it.
func newDecoder(c coding, out func([]byte) error) *decoder {
	d := &decoder{coding: c, out: out}
	d.resume, d.stop = iter.Pull(func(yield func([]byte) bool) {
		d.yield = yield
		for {
			if err := d.decode(); d.err == nil {
				d.err = err
			}
			d.ended = true
			if !yield(nil) {
				return
			}
		}
	})
	return d
}

// write decodes as much as p allows. Bytes after the end of the stream are
// ignored, as browsers and curl ignore them.
func (d *decoder) write(p []byte) error {
	d.in = p
	for !d.ended && d.err == nil {
		piece, _ := d.resume()
		if piece == nil {
			break
		}
		d.bytesOut += int64(len(piece))
		if d.bytesOut > d.allowance() {
			d.err = errBomb
		} else {
			d.err = d.out(piece)
		}
	}
	d.in = nil
	return d.err
}

func (d *decoder) allowance() int64 {
	if d.nested {
		return MaxInflated
	}
	return MaxInflated + MaxRatio*d.bytesIn
}

// finish ends the stream. If that succeeds, the next write starts a new one.
func (d *decoder) finish() error {
	d.eof = true
	if err := d.write(nil); err != nil {
		return err
	}
	d.eof, d.ended, d.bytesIn, d.bytesOut = false, false, 0, 0
	return nil
}

// Read gives the decompressor its input. It runs in the coroutine.
func (d *decoder) Read(p []byte) (int, error) {
	for len(d.in) == 0 {
		if d.eof || !d.yield(nil) {
			return 0, io.EOF
		}
	}
	n := copy(p, d.in)
	d.in = d.in[n:]
	d.bytesIn += int64(n)
	return n, nil
}

// drain yields all that r gives, through buf. It runs in the coroutine.
func (d *decoder) drain(r io.Reader, buf []byte) error {
	for {
		n, err := r.Read(buf)
		if n > 0 && !d.yield(buf[:n]) {
			return io.ErrClosedPipe
		}
		if err == io.EOF {
			return nil
		}
		if err != nil {
			return err
		}
	}
}
