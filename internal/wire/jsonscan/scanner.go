// Package jsonscan picks a few values out of JSON as it arrives, in memory that
// does not grow with the input. The input is one object, a series of them
// (NDJSON), or an array of them; each object is a document.
//
// It is not a validator: in the parts that no rule asks for, it follows only
// quotes and brackets.
package jsonscan

import "bytes"

// MaxDepth is the deepest nesting that is read. A deeper document is Broken.
const MaxDepth = 10_000

// maxToken bounds a key or number that is split between writes. A longer key
// matches no rule, and a longer number arrives without text.
const maxToken = 256

type state uint8

const (
	wantValue state = iota
	wantKey
	wantColon
	wantComma
	inKey
	inString
	inWord
	inSkip       // in an object or array that no rule looks into
	inSkipString // in a string within that
	lost         // after an error, looking for the end of the line
	lineStart    // after an error, where a new document may begin
	stopped
)

type frame[T any] struct {
	node  *node[T]
	array bool
}

// A Scanner applies rules to JSON that is written to it in pieces of any size.
// After a malformed document it resumes at the next line that starts with "{".
type Scanner[T any] struct {
	paths  *Paths[T]
	target T

	stack   []frame[T] // the open containers that rules look into
	at      *node[T]   // rules for the value being read or expected; nil for none
	token   []byte     // the start of a split key or word
	skipped int        // open containers within the one being skipped, itself included
	state   state
	escaped bool // the last byte written was a backslash that starts an escape
	begun   bool // a piece of the current value has been delivered
}

// Init readies s to pass what it finds to the rules of paths, along with target.
func (s *Scanner[T]) Init(paths *Paths[T], target T) {
	s.paths, s.target = paths, target
	s.Reset()
}

// Reset forgets any document in progress, and undoes Stop.
func (s *Scanner[T]) Reset() {
	s.stack, s.token = s.stack[:0], s.token[:0]
	s.at, s.state, s.escaped = s.paths.list.element, wantValue, false
}

// Stop makes s ignore all input until Reset. A rule may call it.
func (s *Scanner[T]) Stop() { s.state = stopped }

// Stopped says whether Stop is in effect.
func (s *Scanner[T]) Stopped() bool { return s.state == stopped }

// Idle says whether all that was opened has been closed.
func (s *Scanner[T]) Idle() bool { return s.state == wantValue && len(s.stack) == 0 }

// Write scans the next piece of input. Each step sets the state before it
// calls a rule, so that the rule's Stop holds.
func (s *Scanner[T]) Write(p []byte) {
	for len(p) > 0 {
		switch s.state {
		case inKey:
			p = s.key(p)
		case inString:
			p = s.text(p)
		case inWord:
			p = s.word(p)
		case inSkip, inSkipString:
			p = s.skip(p)
		case lost:
			i := bytes.IndexByte(p, '\n')
			if i < 0 {
				return
			}
			s.state, p = lineStart, p[i+1:]
		case lineStart:
			s.state = lost
			if p[0] == '{' {
				s.Reset()
			}
		case stopped:
			return
		default:
			p = s.punctuation(p)
		}
	}
}

// The classes of bytes outside strings.
const (
	space   = 1 << iota
	nesting // a quote or bracket
	separator
)

var class = [256]uint8{
	' ': space, '\t': space, '\r': space, '\n': space,
	'"': nesting, '{': nesting, '}': nesting, '[': nesting, ']': nesting,
	',': separator, ':': separator,
}

// punctuation reads until it is inside a key or value.
func (s *Scanner[T]) punctuation(p []byte) []byte {
	for len(p) > 0 && s.state <= wantComma {
		if s.state == wantKey && p[0] == '"' {
			p = s.members(p)
			if len(p) == 0 {
				break
			}
		}
		switch c := p[0]; {
		case c == '}' || c == ']':
			s.close(c == ']')
		case c == ',' && s.state == wantComma:
			s.expect()
		case class[c] == space:
		case c == '"' && s.state == wantKey:
			s.state = inKey
		case c == ':' && s.state == wantColon:
			s.state = wantValue
		case s.state != wantValue || class[c] == separator:
			s.fail()
			return p
		case c == '{' || c == '[':
			p = s.open(p)
			continue
		case len(s.stack) == 0:
			s.fail()
			return p
		case c == '"':
			s.state, s.begun = inString, false
		default:
			s.state = inWord
			return p
		}
		p = p[1:]
	}
	return p
}

// expect readies s for the next entry of the innermost container.
func (s *Scanner[T]) expect() {
	s.state = wantKey
	if top := s.stack[len(s.stack)-1]; top.array {
		s.state, s.at = wantValue, top.node.element
	}
}

func (s *Scanner[T]) open(p []byte) []byte {
	n, array := s.at, p[0] == '['
	if array && len(s.stack) == 0 {
		n = &s.paths.list
	}
	if n == nil || n.raw {
		s.state, s.skipped, s.begun = inSkip, 0, false
		return p
	}
	s.stack = append(s.stack, frame[T]{n, array})
	s.expect()
	if n.do != nil {
		n.do(s.target, Value{Kind: Open})
	}
	return p[1:]
}

func (s *Scanner[T]) close(array bool) {
	last := len(s.stack) - 1
	if last < 0 || s.stack[last].array != array || !array && s.state != wantKey && s.state != wantComma {
		s.fail()
		return
	}
	n := s.stack[last].node
	s.stack, s.state = s.stack[:last], wantComma
	if last == 0 {
		s.Reset()
	}
	if n.do != nil {
		n.do(s.target, Value{Kind: Close})
	}
}

func (s *Scanner[T]) fail() {
	s.state = lost
	if do := s.paths.list.element.do; do != nil {
		do(s.target, Value{Kind: Broken})
	}
}

// quote returns the index of the quote that ends the current string, or -1.
func (s *Scanner[T]) quote(p []byte) int {
	from := 0
	if s.escaped {
		s.escaped, from = false, 1
	}
	for {
		end := len(p)
		if i := bytes.IndexByte(p[from:], '"'); i >= 0 {
			end = from + i
		}
		run := end
		for run > from && p[run-1] == '\\' {
			run--
		}
		escaped := (end-run)&1 == 1
		if end == len(p) {
			s.escaped = escaped
			return -1
		}
		if !escaped {
			return end
		}
		from = end + 1
	}
}

// keep holds the start of a token, and a byte more to show that it is too long.
func (s *Scanner[T]) keep(p []byte) {
	s.token = append(s.token, p[:min(len(p), maxToken+1-len(s.token))]...)
}

// whole returns the token that ends with p, or nil if it is too long.
func (s *Scanner[T]) whole(p []byte) []byte {
	if len(s.token) > 0 {
		s.keep(p)
		p, s.token = s.token, s.token[:0]
	}
	if len(p) > maxToken {
		return nil
	}
	return p
}

func (s *Scanner[T]) key(p []byte) []byte {
	end := s.quote(p)
	if end < 0 {
		s.keep(p)
		return nil
	}
	key, object := s.whole(p[:end]), s.stack[len(s.stack)-1].node
	s.state, s.at = wantColon, object.member(key)
	if s.at == nil && bytes.IndexByte(key, '\\') >= 0 {
		s.token = Unescape(s.token, key)
		s.at, s.token = object.member(s.token), s.token[:0]
	}
	return p[end+1:]
}

func (s *Scanner[T]) text(p []byte) (rest []byte) {
	end := s.quote(p)
	if end >= 0 {
		s.state, p, rest = wantComma, p[:end], p[end+1:]
	}
	s.piece(String, p, end >= 0)
	return rest
}

func (s *Scanner[T]) piece(kind Kind, p []byte, last bool) {
	if s.at != nil && s.at.do != nil {
		first := !s.begun
		s.begun = true
		s.at.do(s.target, Value{Kind: kind, Text: p, First: first, Last: last})
	}
}

func (s *Scanner[T]) word(p []byte) []byte {
	end := wordEnd(p, 0)
	if end == len(p) {
		s.keep(p)
		return nil
	}
	text := s.whole(p[:end])
	s.state = wantComma
	if s.at != nil && s.at.do != nil {
		s.at.do(s.target, wordValue(text))
	}
	return p[end:]
}

func (s *Scanner[T]) skip(p []byte) []byte {
	for i := 0; i < len(p); {
		if s.state == inSkipString {
			end := s.quote(p[i:])
			if end < 0 {
				break
			}
			s.state, i = inSkip, i+end+1
		}
		for i < len(p) && class[p[i]] != nesting {
			i++
		}
		if i == len(p) {
			break
		}
		c := p[i]
		i++
		switch c {
		case '"':
			if end := plainEnd(p, i); end >= 0 {
				i = end + 1
			} else {
				s.state = inSkipString
			}
		case '{', '[':
			s.skipped++
			if s.skipped+len(s.stack) > MaxDepth {
				s.fail()
				return p[i:]
			}
		default:
			s.skipped--
			if s.skipped == 0 {
				s.state = wantComma
				s.piece(Raw, p[:i], true)
				return p[i:]
			}
		}
	}
	s.piece(Raw, p, false)
	return nil
}
