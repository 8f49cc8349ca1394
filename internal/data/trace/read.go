package trace

import (
	"bufio"
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"unicode/utf8"

	"github.com/klauspost/compress/gzip"
	"github.com/tidwall/gjson"

	"github.com/hmeter/hmeter/internal/base/files"
)

// maxEntrySize bounds a line, a row or an entry, which is all of a file that is in memory at once.
const maxEntrySize = 64 << 20

var (
	errTooLong = fmt.Errorf("it is longer than %d MB", maxEntrySize>>20)
	errNotJSON = errors.New("it is not JSON, or is nested more than 10000 deep")
	errNotUTF8 = errors.New("it is not UTF-8; save the file in that encoding, or convert it with iconv")
	errFormat  = errors.New("it is not a HAR, a claude-code-inspector trace, or JSONL or CSV from `hmeter export`")
)

// A limiter fails once more than maxUnit has been read since used was last cleared.
type limiter struct {
	r    io.Reader
	used int
}

func (l *limiter) Read(p []byte) (int, error) {
	if l.used > maxEntrySize {
		return 0, fmt.Errorf("a row or entry is longer than %d MB", maxEntrySize>>20)
	}
	n, err := l.r.Read(p)
	l.used += n
	return n, err
}

// loneCR turns the line ends of classic Mac OS into newlines.
type loneCR struct{ io.Reader }

func (r loneCR) Read(p []byte) (int, error) {
	n, err := r.Reader.Read(p)
	for i, c := range p[:n] {
		if c == '\r' {
			p[i] = '\n'
		}
	}
	return n, err
}

// read tells a file's format from its start.
func (im *importer) read(file io.Reader) error {
	const size = 256 << 10
	in := bufio.NewReader(file)
	if magic, _ := in.Peek(2); string(magic) == "\x1f\x8b" {
		z, err := gzip.NewReader(in)
		if err != nil {
			return err
		}
		in = bufio.NewReader(z)
	}
	in = bufio.NewReaderSize(files.NewTextReader(in), size)
	start, err := in.Peek(size)
	if err != nil && err != io.EOF && len(start) == 0 {
		return err
	}
	if err != nil && err != io.EOF { // Peek reports an error only once
		in = bufio.NewReaderSize(io.MultiReader(bytes.NewReader(start), errReader{err}), size)
	}
	if bytes.IndexByte(start, '\n') < 0 && bytes.IndexByte(start, '\r') >= 0 {
		in = bufio.NewReaderSize(loneCR{in}, size)
		start, _ = in.Peek(size)
	}
	text := bytes.TrimSpace(start)
	line, _, _ := bytes.Cut(text, []byte("\n"))
	switch {
	case len(text) == 0:
		return nil
	case text[0] == '{' && gjson.GetBytes(text, "log").IsObject():
		im.result.Format = HAR
		return im.readHAR(in)
	case text[0] == '[' || string(bytes.TrimSpace(line)) == "{":
		return im.readValues(in, text[0] == '[')
	case text[0] != '{':
		if skip, separator, ok := csvLayout(start); ok {
			im.result.Format = CSV
			return im.readCSV(in, skip, separator)
		}
		if !bytes.Contains(text, []byte("\n{")) { // else only the first lines are bad
			return errFormat
		}
	}
	return im.readLines(in)
}

type errReader struct{ err error }

func (f errReader) Read([]byte) (int, error) { return 0, f.err }

func (im *importer) readLines(in *bufio.Reader) error {
	var long []byte
	for n := 1; ; n++ {
		line, err := in.ReadSlice('\n')
		if errors.Is(err, bufio.ErrBufferFull) {
			for long = append(long[:0], line...); errors.Is(err, bufio.ErrBufferFull); {
				line, err = in.ReadSlice('\n')
				if len(long) <= maxEntrySize {
					long = append(long, line...)
				}
			}
			line = long
		}
		im.at = position{"line", n}
		var problem error
		// Files that were joined have a byte-order mark at each seam.
		switch text := bytes.TrimSpace(bytes.TrimPrefix(line, []byte("\ufeff"))); {
		case len(line) > maxEntrySize:
			problem = errTooLong
		case len(text) == 0:
		case !utf8.Valid(text):
			problem = errNotUTF8
		case !json.Valid(text):
			problem = errNotJSON
		default:
			problem = im.readObject(gjson.ParseBytes(text))
		}
		if failed := im.done(problem); failed != nil || errors.Is(err, io.EOF) {
			return failed
		}
		if err != nil {
			return err
		}
	}
}

// A jsonStream reads JSON that is not in lines, a value at a time.
type jsonStream struct {
	*json.Decoder
	limit *limiter
	raw   json.RawMessage
}

func newJSONStream(r io.Reader) *jsonStream {
	limit := &limiter{r: r}
	return &jsonStream{Decoder: json.NewDecoder(limit), limit: limit}
}

func (s *jsonStream) value() (gjson.Result, error) {
	s.limit.used = 0
	if err := s.Decode(&s.raw); err != nil {
		return gjson.Result{}, err
	}
	return gjson.ParseBytes(s.raw), nil
}

// enter moves into the object that comes next, up to the value of a key.
func (s *jsonStream) enter(key string) error {
	if t, err := s.Token(); err != nil || t != json.Delim('{') {
		return errFormat
	}
	for s.More() {
		t, err := s.Token()
		if err != nil || t == key {
			return err
		}
		if _, err := s.value(); err != nil {
			return err
		}
	}
	return errFormat
}

// each reads the elements of the array that comes next, or else a series of values.
// JSON gives no way to go on after a syntax error, so that ends the file.
func (im *importer) each(s *jsonStream, array bool, read func(gjson.Result) error) error {
	if array {
		if t, err := s.Token(); err != nil || t != json.Delim('[') {
			return errFormat
		}
	}
	im.at = position{"entry", 0}
	var err error
	for err == nil && s.More() {
		im.at.n++
		var v gjson.Result
		v, err = s.value()
		if err == nil && !utf8.Valid(s.raw) {
			err = im.done(errNotUTF8)
		} else if err == nil {
			err = im.done(read(v))
		}
	}
	if err == nil {
		im.at.n++
		_, err = s.Token()
		if errors.Is(err, io.EOF) && !array {
			return nil
		}
	}
	if _, bad := errors.AsType[*json.SyntaxError](err); bad || errors.Is(err, io.EOF) || errors.Is(err, io.ErrUnexpectedEOF) {
		im.reject(im.at, errors.New("the JSON breaks off here, so the rest of the file is unread"))
		return nil
	}
	return err
}

// readValues reads lines as jq rewrites them: indented, or gathered in an array.
func (im *importer) readValues(in io.Reader, array bool) error {
	return im.each(newJSONStream(in), array, im.readObject)
}

func (im *importer) readObject(v gjson.Result) error {
	if !v.IsObject() {
		return errors.New("it is not a JSON object")
	}
	o := v.Map()
	format, read := JSONL, func(object) error { return im.loadJSON(v) }
	switch {
	case o["type"].Exists():
		format, read = CCI, im.readCCI
	case o["response_status"].Exists():
		format, read = CCIMerged, im.readMerged
	case !o["usage"].Exists() && !o["time"].Exists():
		return errors.New("it is neither a record of hmeter's nor a line of a trace")
	}
	if im.result.Format == "" {
		im.result.Format = format
	}
	return read(o)
}

// An object is the members of a JSON object, found in one pass.
type object = map[string]gjson.Result
