package recording

import (
	"bytes"
	"encoding/json"
	"errors"
	"strings"
	"sync"
	"time"

	"github.com/klauspost/compress/s2"
	"github.com/klauspost/compress/zstd"

	"github.com/hmeter/hmeter/internal/wire"
)

// A Piece is a Message as it is stored: masked and compressed. A call's two pieces
// are stored apart, so that a request need not stay in memory while its answer streams.
type Piece struct {
	ID   string    `json:"id"`
	Side wire.Side `json:"side"`
	Time time.Time `json:"time"` // of the call
	Head []byte    `json:"head"`
	Body []byte    `json:"body"`
}

// The first byte of compressed data names its codec. S2 is for when calls come
// too fast for the better one.
const (
	codecS2   = 's'
	codecZstd = 'z'
)

// maxUnpacked is above any limit that the config can set.
const maxUnpacked = 64 << 20

var errDamaged = errors.New("the recording is damaged")

// Their options are constant and valid, so making them cannot fail.
var (
	zstdEncoder = sync.OnceValue(func() *zstd.Encoder {
		e, _ := zstd.NewWriter(nil, zstd.WithEncoderLevel(zstd.SpeedFastest), zstd.WithEncoderConcurrency(1),
			zstd.WithWindowSize(512<<10), zstd.WithLowerEncoderMem(true))
		return e
	})
	zstdDecoder = sync.OnceValue(func() *zstd.Decoder {
		d, _ := zstd.NewReader(nil, zstd.WithDecoderConcurrency(1), zstd.WithDecoderMaxMemory(maxUnpacked))
		return d
	})
)

// compress overwrites dst.
func compress(dst, b []byte, codec byte) []byte {
	if need := 1 + s2.MaxEncodedLen(len(b)); cap(dst) < need {
		dst = make([]byte, need)
	}
	dst = append(dst[:0], codec)
	if codec == codecZstd {
		return zstdEncoder().EncodeAll(b, dst)
	}
	return dst[:1+len(s2.Encode(dst[1:cap(dst)], b))]
}

func decompress(b []byte) (plain []byte, err error) {
	err = errDamaged
	switch {
	case len(b) == 0:
	case b[0] == codecZstd:
		plain, err = zstdDecoder().DecodeAll(b[1:], nil)
	case b[0] == codecS2:
		if n, bad := s2.DecodedLen(b[1:]); bad == nil && n <= maxUnpacked {
			plain, err = s2.Decode(nil, b[1:])
		}
	}
	if err != nil {
		return nil, errDamaged
	}
	return plain, nil
}

// packHead gives a line of JSON, then the header's names and values, each ended by
// a zero byte, which HTTP allows in neither.
func packHead(m *Message) []byte {
	b, _ := json.Marshal(m) // it fails only for a year past 9999, which then reads as damage
	b = append(b, '\n')
	for _, f := range m.Header {
		for _, s := range [...]string{f.Name, f.Value} {
			b = append(append(b, strings.ReplaceAll(s, "\x00", " ")...), 0)
		}
	}
	return b
}

func unpackHead(b []byte, m *Message) error {
	b, err := decompress(b)
	line, fields, _ := bytes.Cut(b, []byte("\n"))
	if err != nil || json.Unmarshal(line, m) != nil {
		return errDamaged
	}
	for rest := string(fields); rest != ""; {
		var f wire.Field
		f.Name, rest, _ = strings.Cut(rest, "\x00")
		f.Value, rest, _ = strings.Cut(rest, "\x00")
		m.Header = append(m.Header, f)
	}
	return nil
}
