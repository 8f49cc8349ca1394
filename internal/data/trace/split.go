package trace

import (
	"bufio"
	"bytes"
	"errors"
	"io"
	"strings"
)

// An entryBuffer gathers the pieces of a line or an entry. Past maxEntrySize it only counts them.
type entryBuffer struct {
	pieces [][]byte
	size   int
}

func (e *entryBuffer) add(p []byte) error {
	e.size += len(p)
	switch {
	case e.size > maxSkip:
		return errEndless
	case e.size > maxEntrySize:
		e.pieces = nil
	default:
		e.pieces = append(e.pieces, bytes.Clone(p))
	}
	return nil
}

// finish returns the whole, which may be last itself.
func (e *entryBuffer) finish(last []byte) (whole []byte, tooLong bool) {
	switch {
	case e.size+len(bytes.TrimRight(last, "\r\n")) > maxEntrySize:
		return nil, true
	case e.size == 0:
		return last, false
	}
	return bytes.Join(append(e.pieces, last), nil), false
}

// readLine returns the next line, which is valid until the next read. The last one comes with io.EOF.
func readLine(in *bufio.Reader) (line []byte, tooLong bool, err error) {
	var buf entryBuffer
	for {
		line, err = in.ReadSlice('\n')
		if !errors.Is(err, bufio.ErrBufferFull) {
			line, tooLong = buf.finish(line)
			return line, tooLong, err
		}
		if err := buf.add(line); err != nil {
			return nil, false, err
		}
	}
}

// A jsonStream splits JSON that is not in lines into values. Unlike json.Decoder, it can pass
// over a value without holding it, and go on after one that is too long.
type jsonStream struct{ in *bufio.Reader }

// peek returns the next byte that is not white space.
func (s jsonStream) peek() (byte, error) {
	for range maxSkip {
		c, err := s.in.ReadByte()
		if err != nil {
			return 0, err
		}
		if strings.IndexByte(" \t\r\n", c) < 0 {
			return c, s.in.UnreadByte()
		}
	}
	return 0, errEndless
}

// accept takes c if it comes next. After an error of reading, the next read reports one too.
func (s jsonStream) accept(c byte) bool {
	next, err := s.peek()
	if err != nil || next != c {
		return false
	}
	_, _ = s.in.Discard(1) // it is in the buffer
	return true
}

// value returns the text of the next value, unchecked and valid until the next read. It fails with
// errTooLong or errTooDeep after passing over the value.
func (s jsonStream) value() ([]byte, error) { return s.scan(entryBuffer{}) }

// skip passes over a value.
func (s jsonStream) skip() error {
	_, err := s.scan(entryBuffer{size: maxEntrySize})
	if errors.Is(err, errTooLong) || errors.Is(err, errTooDeep) {
		return nil
	}
	return err
}

func (s jsonStream) scan(buf entryBuffer) ([]byte, error) {
	if _, err := s.peek(); err != nil {
		return nil, err
	}
	var end valueEnd
	for {
		_, err := s.in.Peek(1)
		if errors.Is(err, io.EOF) {
			err = io.ErrUnexpectedEOF
		}
		if err != nil {
			return nil, err
		}
		p, _ := s.in.Peek(s.in.Buffered()) // neither this nor Discard can fail within the buffer
		n, found := end.find(p)
		_, _ = s.in.Discard(n)
		if found {
			text, tooLong := buf.finish(p[:n])
			switch {
			case tooLong:
				return nil, errTooLong
			case end.tooDeep:
				return nil, errTooDeep
			}
			return text, nil
		}
		if err := buf.add(p); err != nil {
			return nil, err
		}
	}
}

// enter moves into the object that comes next, up to the value of a key.
func (s jsonStream) enter(key string) error {
	for more := s.accept('{'); more; more = s.accept(',') {
		name, err := s.value()
		found := string(name) == `"`+key+`"`
		if err != nil || !s.accept(':') {
			break
		}
		if found {
			return nil
		}
		if err := s.skip(); errors.Is(err, errEndless) {
			return err
		}
	}
	return errFormat
}

// A valueEnd finds where a JSON value ends, in the pieces of text that it is shown.
type valueEnd struct {
	depth                      int
	inString, escaped, tooDeep bool
}

// find returns how much of p belongs to the value, and whether that is the last of it.
func (v *valueEnd) find(p []byte) (n int, found bool) {
	for i, c := range p {
		switch {
		case v.escaped:
			v.escaped = false
		case v.inString && c != '"':
			v.escaped = c == '\\'
		case c == '"':
			v.inString = !v.inString
			if !v.inString && v.depth == 0 {
				return i + 1, true
			}
		case c == '{' || c == '[':
			v.depth++
			v.tooDeep = v.tooDeep || v.depth > maxDepth
		case v.depth == 0 && strings.IndexByte(",]} \t\r\n", c) >= 0: // after a number or a word
			return i, true
		case c == '}' || c == ']':
			v.depth--
			if v.depth == 0 {
				return i + 1, true
			}
		}
	}
	return len(p), false
}

// A rowFeed gives a csv.Reader one line at a time, and fails instead of a line that takes a row
// past its limits. The reader then starts a new row.
type rowFeed struct {
	in        *bufio.Reader
	separator rune

	size, separators int // of the current row
	lines            int
	line             []byte
	err              error
}

func (f *rowFeed) Read(p []byte) (int, error) {
	if len(f.line) == 0 && f.err == nil {
		var tooLong bool
		f.line, tooLong, f.err = readLine(f.in)
		f.lines++
		f.size, f.separators = f.size+len(f.line), f.separators+bytes.Count(f.line, []byte(string(f.separator)))
		switch {
		case tooLong || f.size > maxEntrySize:
			f.line = nil
			return 0, errTooLong
		case f.separators > maxSeparators:
			f.line = nil
			return 0, errTooWide
		}
	}
	if len(f.line) == 0 {
		return 0, f.err
	}
	n := copy(p, f.line)
	f.line = f.line[n:]
	return n, nil
}
