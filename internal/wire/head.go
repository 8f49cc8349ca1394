package wire

import (
	"bytes"
	"iter"
	"strconv"
	"strings"

	"golang.org/x/net/http/httpguts"
)

// maxMethod bounds a method, so that other protocols are told from HTTP early.
const maxMethod = 24

// tokens yields the items of every comma-separated field with a name.
func (h Header) tokens(name string) iter.Seq[string] {
	return func(yield func(string) bool) {
		for _, f := range h {
			if f.Name != name {
				continue
			}
			for rest := f.Value; rest != ""; {
				var item string
				item, rest, _ = strings.Cut(rest, ",")
				item = trimBlank(item)
				if item != "" && !yield(item) {
					return
				}
			}
		}
	}
}

func (h Header) hasToken(name, token string) bool {
	for t := range h.tokens(name) {
		if strings.EqualFold(t, token) {
			return true
		}
	}
	return false
}

// contentLength returns -1 if none is given.
func (h Header) contentLength() (n int64, ok bool) {
	n = -1
	for t := range h.tokens("content-length") {
		v, err := strconv.ParseUint(t, 10, 63)
		if err != nil || n >= 0 && n != int64(v) {
			return -1, false
		}
		n = int64(v)
	}
	return n, true
}

func trimBlank(s string) string { return strings.Trim(s, " \t\r") }

// mayStart reports whether b, however short, could be the start of a head.
func mayStart(from Side, b []byte) bool {
	if from == Server {
		const version = "HTTP/1."
		n := min(len(b), len(version))
		return string(b[:n]) == version[:n]
	}
	for i, c := range b {
		if c == ' ' {
			return i > 0
		}
		if i == maxMethod || !httpguts.IsTokenRune(rune(c)) {
			return false
		}
	}
	return true
}

// startsRequest reports whether p starts with a whole request line.
func startsRequest(p []byte) bool {
	if !mayStart(Client, p) {
		return false
	}
	line, _, whole := bytes.Cut(p[:min(len(p), MaxHead)], []byte("\r\n"))
	if !whole {
		return false
	}
	_, _, ok := parseRequestLine(string(line))
	return ok
}

func parseRequestLine(line string) (method, target string, ok bool) {
	method, rest, _ := strings.Cut(line, " ")
	target, version, _ := strings.Cut(rest, " ")
	return method, target, target != "" && (version == "HTTP/1.1" || version == "HTTP/1.0")
}

func parseStatusLine(line string) (status int, ok bool) {
	_, rest, _ := strings.Cut(line, " ")
	code, _, _ := strings.Cut(strings.TrimLeft(rest, " "), " ")
	return parseStatus(code)
}

func parseStatus(code string) (status int, ok bool) {
	status, err := strconv.Atoi(code)
	return status, err == nil && len(code) == 3 && status >= 100
}

// parseHead splits a head, which ends with its empty line, into its first line
// and its fields. It changes b. All the strings share one allocation.
func parseHead(b []byte) (first string, h Header, err error) {
	n := 0
	for rest := b[bytes.IndexByte(b, '\n')+1:]; len(rest) > 0; n++ {
		end := bytes.IndexByte(rest, '\n')
		if rest[0] != ' ' && rest[0] != '\t' {
			lowerName(rest[:end])
		}
		rest = rest[end+1:]
	}
	if n-1 > MaxFields {
		return "", nil, errFields
	}
	first, rest, _ := strings.Cut(string(b), "\n")
	h = make(Header, 0, n-1)
	for range n - 1 {
		var line string
		line, rest, _ = strings.Cut(rest, "\n")
		if len(h) > 0 && (line[0] == ' ' || line[0] == '\t') { // an obsolete folded line
			h[len(h)-1].Value += " " + trimBlank(line)
			continue
		}
		name, value, ok := strings.Cut(line, ":")
		if !ok {
			return "", nil, malformed("a header line has no colon")
		}
		h = append(h, Field{trimBlank(name), trimBlank(value)})
	}
	return trimBlank(first), h, nil
}

func lowerName(line []byte) {
	for i, c := range line {
		if c == ':' {
			return
		}
		if 'A' <= c && c <= 'Z' {
			line[i] = c + 'a' - 'A'
		}
	}
}
