package wire

import (
	"bytes"
	"compress/flate"
	"errors"
	"testing"
)

func TestDecode(t *testing.T) {
	text := bytes.Repeat([]byte("a raw deflate stream "), 500)
	var raw bytes.Buffer
	w, _ := flate.NewWriter(&raw, flate.BestSpeed)
	if _, err := w.Write(text); errors.Join(err, w.Close()) != nil {
		t.Fatal(err)
	}
	size := int64(len(text))
	for _, c := range []struct {
		encoding string
		sent     []byte
		limit    int64
		want     error
	}{
		{"", text, size, nil}, {" Deflate", raw.Bytes(), size, nil},
		{"deflate", raw.Bytes(), size - 1, ErrLimit}, {"deflate", raw.Bytes()[:20], size, ErrEncoding}, {"lzma", text, size, ErrEncoding},
	} {
		if got, err := Decode(c.encoding, c.sent, c.limit); !errors.Is(err, c.want) || err == nil && !bytes.Equal(got, text) {
			t.Errorf("%q within %d: %d bytes, %v", c.encoding, c.limit, len(got), err)
		}
	}
}
