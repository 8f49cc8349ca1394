package files

import (
	"bufio"
	"bytes"
	"fmt"
	"io"

	"golang.org/x/text/encoding"
	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/encoding/unicode/utf32"
	"golang.org/x/text/transform"
)

// NewTextReader returns r as UTF-8 without a byte-order mark. It knows UTF-16 and
// UTF-32 by their marks, and UTF-16 also by the zeros beside ASCII characters.
func NewTextReader(r io.Reader) io.Reader {
	br := bufio.NewReader(r)
	head, _ := br.Peek(4) // an error comes again with the first read
	starts := func(mark string) bool { return bytes.HasPrefix(head, []byte(mark)) }
	var enc encoding.Encoding
	switch {
	case starts("\xef\xbb\xbf"):
		_, _ = br.Discard(3) // they are in the buffer
		return br
	case starts("\xff\xfe\x00\x00"), starts("\x00\x00\xfe\xff"):
		enc = utf32.UTF32(utf32.LittleEndian, utf32.UseBOM)
	case starts("\xff\xfe"), starts("\xfe\xff"), len(head) > 1 && head[0] != 0 && head[1] == 0:
		enc = unicode.UTF16(unicode.LittleEndian, unicode.UseBOM)
	case len(head) > 1 && head[0] == 0 && head[1] != 0:
		enc = unicode.UTF16(unicode.BigEndian, unicode.UseBOM)
	default:
		return br
	}
	return transform.NewReader(br, enc.NewDecoder())
}

// ReadText returns the text of r as UTF-8 with "\n" line ends. It refuses more
// than limit bytes.
func ReadText(r io.Reader, limit int64) ([]byte, error) {
	b, err := io.ReadAll(io.LimitReader(NewTextReader(r), limit+1))
	if err != nil {
		return nil, err
	}
	if int64(len(b)) > limit {
		return nil, fmt.Errorf("it is larger than the limit of %d KB", limit>>10)
	}
	b = bytes.ReplaceAll(b, []byte("\r\n"), []byte("\n"))
	return bytes.ReplaceAll(b, []byte("\r"), []byte("\n")), nil
}
