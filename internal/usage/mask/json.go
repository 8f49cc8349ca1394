package mask

import (
	"bytes"
	"encoding/binary"
	"math/bits"
	"slices"
)

// maxPath is the depth to which JSON keys are followed. Below it only the nearest
// key is known.
const maxPath = 64

// A walker goes through the JSON documents in a text, and through whatever lies
// between them, such as the framing of server-sent events. It never fails.
type walker struct {
	call    *Call
	nesting int           // how many strings this JSON is inside
	joined  *streamJoiner // nil unless the documents are the events of a stream

	urls []urlField // masked last, since one may be the start of a text that is joined

	depth  int
	levels [maxPath]level
}

type urlField struct {
	text     []byte
	endpoint bool
}

// documents masks texts that hold JSON, or anything else.
func (c *Call) documents(texts [][]byte, stream bool, nesting int) {
	w := walker{call: c, nesting: nesting}
	if stream {
		w.joined = &streamJoiner{}
	}
	for _, b := range texts {
		w.walk(b)
	}
	w.finish()
	for _, b := range texts {
		c.blankText(b)
	}
}

// finish masks what the walk has put off. Joined text goes first: blanking a piece alone would
// hide the start of a key that ends in the next piece.
func (w *walker) finish() {
	if w.joined != nil {
		w.joined.mask(w.call, w.nesting)
	}
	for _, u := range w.urls {
		unescaped([][]byte{u.text}, func(text []byte) { w.call.urlField(text, u.endpoint) })
	}
	w.urls = w.urls[:0]
}

func (w *walker) walk(b []byte) {
	w.depth = 0
	for i := 0; i < len(b); i++ {
		switch c := b[i]; {
		case c == '{' || c == '[':
			var next level
			if w.depth > 0 {
				next = w.top().child()
			}
			w.depth++
			*w.top() = next
		case w.depth == 0:
			if w.joined != nil && c == 'd' && (i == 0 || b[i-1] == '\n') {
				i += w.joined.plainEvent(b[i:])
				w.bound()
			}
		case c == '}' || c == ']':
			// The elements of an array around everything are events too.
			w.depth--
			if w.joined != nil && (w.depth == 0 || w.depth == 1 && w.levels[0].key == nil) {
				w.joined.endEvent()
			}
		case c == '\n' && i+1 < len(b) && b[i+1] == '\n':
			if rest := b[i+2:]; bytes.HasPrefix(rest, []byte("data:")) || bytes.HasPrefix(rest, []byte("event:")) {
				w.depth = 0 // the last event was broken
			}
		case c == '"':
			end, escaped := stringEnd(b, i+1)
			text, first := b[i+1:end], w.top().key == nil && endsWith(bytes.TrimRight(b[:i], " \t\r\n"), "[")
			i = end
			if colon := skipSpace(b, end+1); colon < len(b) && b[colon] == ':' {
				if escaped {
					text = unescape(text)
				}
				i = colon + w.member(text, b[colon+1:])
			} else {
				w.value(text, escaped, first)
				w.bound()
			}
		}
	}
}

func (w *walker) top() *level { return &w.levels[min(w.depth, maxPath)-1] }

func (w *walker) bound() {
	if len(w.urls) >= maxPieces || w.joined != nil && w.joined.full() {
		w.finish()
	}
}

// member takes a key and what follows its colon, and returns how much of that it has dealt with.
func (w *walker) member(key, rest []byte) int {
	w.top().key = key
	start := skipSpace(rest, 0)
	if string(key) == "grant_type" {
		w.call.oauth = w.call.oauth || w.depth == 1 && w.nesting == 0
	}
	if w.joined != nil && (endsWith(key, "index") || endsWith(key, "Index")) {
		w.joined.index(rest[start : start+span(rest[start:], digit)])
	}
	if string(key) == "expires_at" && w.depth == 1 { // a short-lived key, beside its value
		w.top().announced = true
		w.call.hide(w.top().announce(nil, nil))
	}
	const shortestPIN = 4
	number := w.nesting == 0 && span(rest[start:], digit) >= shortestPIN && secretName(key)
	if !number && !slices.ContainsFunc(w.call.fields, w.at) {
		return 0
	}
	value := rest[start:valueEnd(rest, start)]
	switch len(value) {
	case 0:
	case 1:
		value[0] = '0'
	default:
		for i := range value {
			value[i] = '*'
		}
		value[0], value[len(value)-1] = '"', '"'
	}
	return start + len(value)
}

// at reports whether the current path ends with the given keys. Arrays do not count.
func (w *walker) at(path []string) bool {
	for d := min(w.depth, maxPath) - 1; d >= 0 && len(path) > 0; d-- {
		if w.levels[d].key == nil {
			continue
		}
		if !bytes.EqualFold(w.levels[d].key, []byte(path[len(path)-1])) {
			return false
		}
		path = path[:len(path)-1]
	}
	return len(path) == 0
}

// value takes the inside of a string that is not a key.
func (w *walker) value(text []byte, escaped, first bool) {
	if len(text) == 0 {
		return
	}
	path, l := w.levels[:min(w.depth, maxPath)], w.top()
	key := l.name()
	if secretName(key) {
		w.call.learn(unescape(text))
		fill(text)
		return
	}
	label := text
	if escaped && len(text) <= blobRun {
		label = unescape(text)
	}
	w.call.hide(l.announce(label, text))
	w.call.hide(l.secretPart(text, w.nesting > 0, first))
	if isURL(text) {
		w.urls = append(w.urls, urlField{text, w.nesting == 0 && isEndpoint(path)})
	}
	switch {
	case w.call.oauth && !harmlessInOAuth(key):
		fill(text)
	case w.joined != nil && !isLabel(key):
		w.joined.add(path, text)
	case escaped || holdsJSON(text) || bytes.HasPrefix(text, []byte(`{\`)):
		// JSON inside a string, such as a tool's arguments, or text that matches a pattern only
		// once it is unescaped.
		w.call.maskJoined([][]byte{text}, w.nesting)
	}
}

// holdsJSON reports whether a string starts as an object or an array with strings in it.
func holdsJSON(text []byte) bool {
	opened := false
	for len(text) > 0 {
		char, n := unescapeOne(text)
		if char > ' ' && char != '{' && char != '[' {
			return opened && char == '"'
		}
		opened, text = opened || char > ' ', text[n:]
	}
	return false
}

// stringEnd finds the closing quote of the string whose text starts at i, or else the end
// of the line. escaped means that a character that can occur in a key or a URL is written
// as an escape.
func stringEnd(b []byte, i int) (end int, escaped bool) {
	const ones, tops = 0x0101010101010101, 0x8080808080808080
	for i < len(b) {
		if i+8 <= len(b) {
			// Eight bytes at a time: the first that matches has its top bit set.
			v := binary.LittleEndian.Uint64(b[i:])
			found := (((v ^ ones*'"') - ones) | ((v ^ ones*'\\') - ones) | ((v ^ ones*'\n') - ones)) &^ v & tops
			i += bits.TrailingZeros64(found) / 8
			if found == 0 {
				continue
			}
		}
		switch {
		case b[i] == '"' || b[i] == '\n':
			return i, escaped
		case b[i] == '\\' && i+1 < len(b) && b[i+1] != '\n':
			if b[i+1] == 'u' || b[i+1] == '/' {
				char, _ := unescapeOne(b[i:])
				escaped = escaped || inURL(char)
			}
			i++
		}
		i++
	}
	return len(b), escaped
}

// valueEnd finds the end of the value that starts at i.
func valueEnd(b []byte, i int) int {
	for depth := 0; i < len(b); i++ {
		switch b[i] {
		case '"':
			i, _ = stringEnd(b, i+1)
		case '{', '[':
			depth++
		case '}', ']':
			depth--
			if depth < 0 {
				return i
			}
		case ',', ' ', '\r', '\n':
			if depth == 0 {
				return i
			}
		}
	}
	return len(b)
}

func skipSpace(b []byte, i int) int {
	for i < len(b) && b[i] <= ' ' {
		i++
	}
	return i
}
