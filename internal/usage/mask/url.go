package mask

import (
	"bytes"
	"iter"
	"net/url"
)

// A param is one pair of a query or form. Its parts lie end to end: name includes
// the equals sign, and end is the separator, if any.
type param struct{ name, value, end []byte }

func params(b []byte) iter.Seq[param] {
	return func(yield func(param) bool) {
		for len(b) > 0 {
			n := bytes.IndexAny(b, "&#")
			if n < 0 {
				n = len(b)
			}
			eq, next := bytes.IndexByte(b[:n], '=')+1, min(n+1, len(b))
			if !yield(param{b[:eq], b[eq:n], b[n:next]}) {
				return
			}
			b = b[next:]
		}
	}
}

func (p param) decode() (name, value string) {
	return percentDecode(bytes.TrimSuffix(p.name, []byte("="))), percentDecode(p.value)
}

func percentDecode(b []byte) string {
	if s, err := url.QueryUnescape(string(b)); err == nil {
		return s
	}
	return string(b)
}

// splitURL takes what follows a URL's "://". The query includes the fragment.
func splitURL(b []byte) (authority, path, query []byte) {
	if i := bytes.IndexAny(b, "?#"); i >= 0 {
		b, query = b[:i], b[i+1:]
	}
	authority, path, _ = bytes.Cut(b, []byte("/"))
	return authority, path, query
}

// blankURLs blanks the credentials of the URLs in any text. Text is often code, so a
// parameter needs both a telling name and a value that is no word or placeholder.
func blankURLs(b []byte) {
	for {
		var found bool
		_, b, found = bytes.Cut(b, []byte("://"))
		if !found {
			return
		}
		authority := b[:min(len(b), blobRun)]
		if n := bytes.IndexAny(authority, "/?# \t\r\n\"'\\"); n >= 0 {
			authority = authority[:n]
		}
		blankUser(authority)
		n := 0
		for n < len(b) && !endsURL(b[n]) && !bytes.HasPrefix(b[n:], []byte("://")) {
			n++
		}
		_, _, query := splitURL(b[:n])
		for p := range params(query) {
			if end := bytes.IndexFunc(p.value, func(r rune) bool { return r > '~' || !inURL(byte(r)) }); end >= 0 {
				p.value = p.value[:end] // punctuation of the text around it
			}
			name, value := p.decode()
			if secretInQuery(name) && (len(value) >= minSecret && hasDigit([]byte(value)) || looksRandom([]byte(value))) {
				fill(p.value)
			}
		}
		b = b[n:]
	}
}

func endsURL(c byte) bool { return c <= ' ' || bytes.IndexByte([]byte("\"'`\\<>"), c) >= 0 }

func inURL(c byte) bool { return class[c] != 0 || bytes.IndexByte([]byte("?#&=%:@;*!"), c) >= 0 }

// blankUser blanks the password before a host, and a token that stands as the user.
func blankUser(authority []byte) {
	if at := bytes.LastIndexByte(authority, '@'); at > 0 {
		user, password, _ := bytes.Cut(authority[:at], []byte(":"))
		fill(password)
		if looksRandom(user) {
			fill(user)
		}
	}
}

// isURL reports whether a JSON string is a URL and nothing else, however it is escaped.
func isURL(text []byte) bool {
	if bytes.IndexByte(text, ':') < 0 && bytes.IndexByte(text, '\\') < 0 {
		return false
	}
	var start [16]byte
	n := 0
	for rest := text; len(rest) > 0 && n < len(start); n++ {
		char, size := unescapeOne(rest)
		start[n], rest = char, rest[size:]
	}
	scheme := span(start[:n], keyChar)
	return scheme > 0 && bytes.HasPrefix(start[scheme:n], []byte("://")) && bytes.IndexByte(text, ' ') < 0
}

// urlField masks a string that is a URL: the parameters with a telling name or a random
// value, and of an endpoint every parameter and the random segments of the path too.
func (c *Call) urlField(u []byte, endpoint bool) {
	u, _, _ = bytes.Cut(u, []byte("\n")) // the first line of a text
	_, rest, _ := bytes.Cut(u, []byte("://"))
	authority, path, query := splitURL(rest)
	blankUser(authority)
	for segment := range bytes.SplitSeq(path, []byte("/")) {
		if endpoint && (looksRandom(segment) || isUUID(segment)) {
			c.hide(segment)
		}
	}
	for p := range params(query) {
		name, value := p.decode()
		secret := secretInQuery(name) || c.named(name) || looksRandom([]byte(value)) || Text(value) != value
		if secret || endpoint && !harmlessInOAuth([]byte(name)) {
			c.hide(p.value)
		}
	}
}

func isUUID(b []byte) bool {
	return len(b) == 36 && bytes.Count(b, []byte("-")) == 4 && b[8] == '-' && b[13] == '-' && b[23] == '-'
}
