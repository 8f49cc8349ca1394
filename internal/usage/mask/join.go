package mask

import (
	"bytes"
	"encoding/hex"
)

// maxNesting is how many levels of JSON inside strings are unescaped.
const maxNesting = 3

// A joiner that holds this many pieces or texts masks them and starts again, to bound its memory.
// A model's longest answer has fewer.
const (
	maxPieces = 1 << 18
	maxTexts  = 1 << 14
)

// streamJoiner gathers the strings that a stream spreads over its events. Those with the
// same path, in events with the same indexes, are pieces of one text.
type streamJoiner struct {
	texts  [][][]byte
	byName map[string]int
	count  int // of the pieces in texts
	// The name and text of the last piece, which the next nearly always shares.
	lastName []byte
	last     int

	// Of the current event, whose indexes may come after its strings.
	pieces  []piece
	paths   []byte
	indexes []byte
}

type piece struct {
	pathEnd int // in paths
	text    []byte
}

// isLabel reports whether a key's value is repeated by each event, and not continued.
func isLabel(key []byte) bool {
	switch string(key) {
	case "type", "id", "object", "model", "role", "status", "provider", "obfuscation", "p", "created_at",
		"system_fingerprint", "service_tier", "finish_reason", "modelVersion":
		return true
	}
	return endsWith(key, "_id") || endsWith(key, "Id")
}

func (j *streamJoiner) add(path []level, text []byte) {
	for i := range path {
		key := path[i].key
		// Long keys are cut, since every piece repeats its path.
		j.paths = append(append(j.paths, key[:min(len(key), 24)]...), '.')
	}
	j.pieces = append(j.pieces, piece{len(j.paths), text})
	if len(j.paths) > 1<<16 {
		j.endEvent()
	}
}

func (j *streamJoiner) index(digits []byte) {
	if len(j.indexes)+len(digits) < 32 {
		j.indexes = append(append(j.indexes, digits...), ',')
	}
}

// plainEvent takes a line that may be an event's data, and returns how much of it
// is to be skipped because it is not JSON.
func (j *streamJoiner) plainEvent(b []byte) int {
	data, ok := bytes.CutPrefix(b, []byte("data:"))
	data = bytes.TrimPrefix(data, []byte(" "))
	if !ok || len(data) == 0 || data[0] == '{' || data[0] == '[' {
		return 0
	}
	line, _, _ := bytes.Cut(data, []byte("\n"))
	j.add(nil, bytes.TrimSuffix(line, []byte("\r")))
	j.endEvent()
	return len(b) - len(data) + len(line) - 1
}

func (j *streamJoiner) endEvent() {
	if j.byName == nil {
		j.byName = map[string]int{}
	}
	start, n := 0, len(j.indexes)
	for _, p := range j.pieces {
		j.indexes = append(j.indexes[:n], j.paths[start:p.pathEnd]...)
		start = p.pathEnd
		if name := j.indexes; len(j.texts) == 0 || !bytes.Equal(name, j.lastName) {
			i, known := j.byName[string(name)]
			if !known {
				i, j.byName[string(name)] = len(j.texts), len(j.texts)
				j.texts = append(j.texts, nil)
			}
			j.last, j.lastName = i, append(j.lastName[:0], name...)
		}
		j.texts[j.last] = append(j.texts[j.last], p.text)
	}
	j.count += len(j.pieces)
	j.pieces, j.paths, j.indexes = j.pieces[:0], j.paths[:0], j.indexes[:0]
}

func (j *streamJoiner) full() bool { return j.count >= maxPieces || len(j.texts) >= maxTexts }

func (j *streamJoiner) mask(c *Call, nesting int) {
	j.endEvent()
	for _, pieces := range j.texts {
		c.maskJoined(pieces, nesting)
	}
	j.texts, j.count = j.texts[:0], 0
	clear(j.byName)
}

// maskJoined masks the text that pieces of JSON strings spell.
func (c *Call) maskJoined(pieces [][]byte, nesting int) {
	if nesting < maxNesting {
		unescaped(pieces, func(text []byte) { c.documents([][]byte{text}, false, nesting+1) })
	}
}

// unescape joins pieces of JSON strings, with a byte for each escape.
func unescape(pieces ...[]byte) []byte {
	size := 0
	for _, p := range pieces {
		size += len(p)
	}
	text := make([]byte, 0, size)
	for _, p := range pieces {
		for len(p) > 0 {
			i := bytes.IndexByte(p, '\\')
			if i < 0 {
				text = append(text, p...)
				break
			}
			char, n := unescapeOne(p[i:])
			text, p = append(append(text, p[:i]...), char), p[i+n:]
		}
	}
	return text
}

// unescaped calls mask with the text of pieces, and blanks the source bytes of each character
// that it changed.
func unescaped(pieces [][]byte, mask func(text []byte)) {
	text := unescape(pieces...)
	mask(text)
	if bytes.IndexByte(text, '*') < 0 {
		return
	}
	for _, p := range pieces {
		for len(p) > 0 {
			char, n := unescapeOne(p)
			if char != text[0] {
				fill(p[:n])
			}
			text, p = text[1:], p[n:]
		}
	}
}

// unescapeOne reads one byte or escape of a JSON string. An escape beyond ASCII
// gives 0x80, which is all that masking needs to know of it.
func unescapeOne(p []byte) (char byte, n int) {
	if p[0] != '\\' || len(p) == 1 {
		return p[0], 1
	}
	if i := bytes.IndexByte([]byte("nrtbf"), p[1]); i >= 0 {
		return "\n\r\t\b\f"[i], 2
	}
	if p[1] != 'u' || len(p) < 6 {
		return p[1], 2
	}
	var code [1]byte
	if _, err := hex.Decode(code[:], p[4:6]); err != nil || p[2] != '0' || p[3] != '0' {
		return 0x80, 6
	}
	return min(code[0], 0x80), 6
}
