package tty

import (
	"bytes"
	"fmt"
	"io"
	"slices"
	"unicode"
)

// JSON returns a writer for JSON that may reach a terminal. It escapes what
// encoding/json leaves as it is and a terminal acts on: the controls from DEL up,
// and direction overrides. Each write must hold whole characters.
func JSON(w io.Writer) io.Writer { return jsonWriter{w} }

type jsonWriter struct{ w io.Writer }

func (j jsonWriter) Write(p []byte) (int, error) {
	const del = 0x7f
	acts := func(r rune) bool { return r >= del && (unicode.IsControl(r) || unicode.Is(unicode.Bidi_Control, r)) }
	if !slices.ContainsFunc(p, func(b byte) bool { return b >= del }) || !bytes.ContainsFunc(p, acts) {
		return j.w.Write(p)
	}
	var escaped bytes.Buffer
	for _, r := range string(p) {
		if acts(r) {
			fmt.Fprintf(&escaped, `\u%04x`, r)
		} else {
			escaped.WriteRune(r)
		}
	}
	if _, err := escaped.WriteTo(j.w); err != nil {
		return 0, err
	}
	return len(p), nil
}
