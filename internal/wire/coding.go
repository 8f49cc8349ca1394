package wire

import (
	"bufio"
	"errors"
	"fmt"
	"io"
	"sync"

	"github.com/andybalholm/brotli"
	"github.com/klauspost/compress/flate"
	"github.com/klauspost/compress/gzip"
	"github.com/klauspost/compress/zlib"
	"github.com/klauspost/compress/zstd"
)

type coding uint8

const (
	identity coding = iota
	codingGzip
	codingDeflate // with zlib's wrapper or without: servers send both
	codingRaw     // a WebSocket message
	codingBrotli
	codingZstd
	numCodings
)

var codingNames = [numCodings]string{"identity", "gzip", "deflate", "permessage-deflate", "br", "zstd"}

func codingNamed(name string) (c coding, known bool) {
	switch name {
	case "identity", "chunked", "none", "utf-8": // the last two are common mistakes
		return identity, true
	case "gzip", "x-gzip":
		return codingGzip, true
	case "deflate":
		return codingDeflate, true
	case "br":
		return codingBrotli, true
	case "zstd":
		return codingZstd, true
	}
	return identity, false
}

// A decodeState is the reusable state for decoding one stream. Each coding has a pool of
// its own, so that a small decompressor never keeps a large one alive.
type decodeState struct {
	in  *bufio.Reader
	out [8 << 10]byte

	gzip   *gzip.Reader
	zlib   io.ReadCloser
	flate  io.ReadCloser
	brotli *brotli.Reader
	zstd   *zstd.Decoder
}

var decodeStates [numCodings]sync.Pool

// decode reads one stream to its end. It runs in the coroutine.
func (d *decoder) decode() error {
	s, _ := decodeStates[d.coding].Get().(*decodeState)
	if s == nil {
		s = &decodeState{in: bufio.NewReader(nil)}
	}
	s.in.Reset(d)
	err := s.decode(d)
	s.in.Reset(nil)
	if err == nil {
		// Reuse a decompressor only after a clean end.
		decodeStates[d.coding].Put(s)
		return nil
	}
	if errors.Is(err, zstd.ErrWindowSizeExceeded) || errors.Is(err, zstd.ErrDecoderSizeExceeded) {
		return errWindow
	}
	// The libraries' own messages can quote their input.
	if errors.Is(err, io.ErrUnexpectedEOF) || errors.Is(err, io.EOF) {
		return fmt.Errorf("%w: the %s stream ends early", ErrEncoding, codingNames[d.coding])
	}
	return fmt.Errorf("%w: the %s stream is damaged", ErrEncoding, codingNames[d.coding])
}

func (s *decodeState) decode(d *decoder) error {
	var r io.Reader
	var err error
	switch d.coding {
	case codingGzip:
		return s.gunzip(d)
	case codingDeflate:
		if b, _ := s.in.Peek(2); isZlib(b) {
			r, err = s.openZlib()
		} else {
			r, err = s.openFlate(nil)
		}
	case codingRaw:
		r, err = s.openFlate(d.dict)
	case codingBrotli:
		if s.brotli == nil {
			s.brotli = new(brotli.Reader)
		}
		r, err = s.brotli, s.brotli.Reset(s.in)
	default:
		r, err = s.openZstd()
	}
	if err != nil {
		return err
	}
	return d.drain(r, s.out[:])
}

// gunzip reads members one at a time: left to itself, the reader would hold back
// the end of one until it had seen what follows.
func (s *decodeState) gunzip(d *decoder) error {
	if s.gzip == nil {
		s.gzip = new(gzip.Reader)
	}
	for {
		if err := s.gzip.Reset(s.in); err != nil {
			return err
		}
		s.gzip.Multistream(false)
		if err := d.drain(s.gzip, s.out[:]); err != nil {
			return err
		}
		if b, _ := s.in.Peek(2); string(b) != "\x1f\x8b" {
			return nil
		}
	}
}

// isZlib applies the header check of RFC 1950.
func isZlib(b []byte) bool {
	return len(b) == 2 && b[0]&0x0f == 8 && b[0]>>4 <= 7 && (uint(b[0])<<8|uint(b[1]))%31 == 0
}

func (s *decodeState) openZlib() (_ io.Reader, err error) {
	if s.zlib == nil {
		s.zlib, err = zlib.NewReader(s.in)
		return s.zlib, err
	}
	return s.zlib, s.zlib.(zlib.Resetter).Reset(s.in, nil)
}

func (s *decodeState) openFlate(dict []byte) (io.Reader, error) {
	if s.flate == nil {
		s.flate = flate.NewReaderDict(s.in, dict)
		return s.flate, nil
	}
	return s.flate, s.flate.(flate.Resetter).Reset(s.in, dict)
}

func (s *decodeState) openZstd() (_ io.Reader, err error) {
	if s.zstd == nil {
		// With a concurrency of one it starts no goroutine, and needs no Close.
		s.zstd, err = zstd.NewReader(nil, zstd.WithDecoderConcurrency(1), zstd.WithDecoderLowmem(true),
			zstd.WithDecoderMaxWindow(MaxWindow), zstd.WithDecoderMaxMemory(MaxWindow))
		if err != nil {
			return nil, err
		}
	}
	return s.zstd, s.zstd.Reset(s.in)
}
