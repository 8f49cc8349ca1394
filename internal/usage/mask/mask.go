// Package mask blanks the credentials in a call's URL, headers and bodies.
//
// A body is masked in place and keeps its length, so its framing stays valid, and
// JSON stays JSON. The same input always gives the same output.
package mask

import (
	"bytes"
	"net/url"
	"slices"
	"strings"

	"github.com/hmeter/hmeter/internal/wire"
)

// Blank stands for a masked header or query value.
const Blank = "********"

// maxSecrets bounds the credentials that one call's bodies are searched for.
const maxSecrets = 32

// Text returns s with its key-shaped strings blanked.
func Text(s string) string {
	if len(s) < minRun {
		return s
	}
	b := []byte(s)
	blankPatterns(b)
	if string(b) == s {
		return s
	}
	return string(b)
}

// A Call masks the parts of one exchange. A credential that it meets in one part
// is blanked in all the later ones, whatever its shape. It is not safe for
// concurrent use.
type Call struct {
	fields  [][]string // the configured paths
	oauth   bool       // every value is suspect
	secrets [][]byte
}

// NewCall starts on a request. Fields names more to mask: each is the name of a
// header or parameter, or the end of a dotted path of JSON keys.
func NewCall(fields []string, target string, header wire.Header) *Call {
	c := &Call{}
	for _, f := range fields {
		c.fields = append(c.fields, strings.Split(f, "."))
	}
	path, _, _ := strings.Cut(strings.ToLower(target), "?")
	c.oauth = strings.Contains(path, "/oauth") || strings.HasSuffix(strings.TrimRight(path, "/"), "/token")
	c.learnHeader(header)
	c.URL(target)
	return c
}

// URL masks a URL or a request's target.
func (c *Call) URL(u string) string {
	if i := strings.IndexAny(u, "?#"); i >= 0 {
		var out []byte
		for _, p := range params([]byte(u[i+1:])) {
			if c.secretParam(p) {
				p.value = []byte(Blank)
			}
			out = append(append(append(out, p.name...), p.value...), p.end...)
		}
		u = u[:i+1] + string(out)
	}
	return c.text(u)
}

// Header returns a masked copy of h.
func (c *Call) Header(h wire.Header) wire.Header {
	c.learnHeader(h)
	out := slices.Clone(h)
	for i, f := range out {
		switch {
		case secretHeader(f) || c.named(f.Name):
			out[i].Value = Blank
			if scheme, _, ok := strings.Cut(f.Value, " "); ok && isScheme(scheme) {
				out[i].Value = scheme + " " + Blank
			}
		case strings.HasPrefix(f.Value, "http") || strings.HasPrefix(f.Value, "/"):
			out[i].Value = c.URL(f.Value)
		default:
			out[i].Value = c.text(f.Value)
		}
		out[i].Name = c.text(f.Name)
	}
	return out
}

// Request masks a request's body.
func (c *Call) Request(contentType string, body []byte) { c.body(contentType, body, false) }

// Response masks a response's body. The text that a stream spreads over its events
// is also read as a whole.
func (c *Call) Response(contentType string, body []byte) { c.body(contentType, body, true) }

func (c *Call) body(contentType string, body []byte, stream bool) {
	contentType = strings.ToLower(contentType)
	switch first := bytes.TrimLeft(body, " \t\r\n"); {
	case len(first) == 0:
		return
	case strings.Contains(contentType, "amazon.eventstream") && first[0] == 0:
		c.eventStream(body)
		return
	case first[0] == '{' || first[0] == '[': // whatever its type says: curl -d calls JSON a form
	case strings.HasPrefix(contentType, "multipart/"):
		c.multipart(body)
	case c.oauth || strings.Contains(contentType, "urlencoded"):
		c.form(body)
	}
	c.documents([][]byte{body}, stream, 0)
}

func (c *Call) text(s string) string {
	if len(s) < minSecret {
		return s
	}
	b := []byte(s)
	c.blankText(b)
	if string(b) == s {
		return s
	}
	return string(b)
}

func (c *Call) blankText(b []byte) {
	blankPatterns(b)
	for _, secret := range c.secrets {
		for at := 0; ; {
			i := bytes.Index(b[at:], secret)
			if i < 0 {
				break
			}
			at += i + len(secret)
			blank(b, at-len(secret), at)
		}
	}
}

// named reports whether the config names a header or a parameter.
func (c *Call) named(name string) bool {
	return slices.ContainsFunc(c.fields, func(path []string) bool { return strings.EqualFold(strings.Join(path, "."), name) })
}

func (c *Call) learnHeader(h wire.Header) {
	for _, f := range h {
		if !secretHeader(f) {
			continue
		}
		switch f.Name {
		case "cookie", "set-cookie":
			for pair := range strings.SplitSeq(f.Value, ";") {
				if _, value, _ := strings.Cut(pair, "="); len(value) >= minRun {
					c.learn([]byte(value))
				}
				if f.Name == "set-cookie" {
					break // attributes follow
				}
			}
		default:
			c.learn([]byte(f.Value[strings.LastIndexByte(f.Value, ' ')+1:]))
		}
	}
}

const minSecret = 8

// learn adds a credential to search for. It skips one that could be an ordinary word, like
// the dummy keys of local servers, and one that contains JSON punctuation.
func (c *Call) learn(secret []byte) {
	switch {
	case len(secret) < minSecret, len(secret) < minRun && !hasDigit(secret), len(c.secrets) == maxSecrets:
	case bytes.ContainsAny(secret, "\"\\*{}[], \n"):
	case !slices.ContainsFunc(c.secrets, func(s []byte) bool { return bytes.Equal(s, secret) }):
		c.secrets = append(c.secrets, bytes.Clone(secret))
	}
}

// A param is one pair of a query or form. Its parts lie end to end: name includes
// the equals sign, and end is the separator, if any.
type param struct{ name, value, end []byte }

func params(b []byte) (out []param) {
	for len(b) > 0 {
		n := bytes.IndexAny(b, "&#")
		if n < 0 {
			n = len(b)
		}
		eq, next := bytes.IndexByte(b[:n], '=')+1, min(n+1, len(b))
		out, b = append(out, param{b[:eq], b[eq:n], b[n:next]}), b[next:]
	}
	return out
}

// secretParam also learns the value of a parameter that is a credential.
func (c *Call) secretParam(p param) bool {
	name, value := unescape(bytes.TrimSuffix(p.name, []byte("="))), unescape(p.value)
	switch {
	case value == "":
		return false
	case secretName([]byte(name)) || secretInQuery(name):
		c.learn([]byte(value))
		return true
	}
	return c.oauth && !harmlessInOAuth([]byte(name)) || c.named(name) || value != string(p.value) && c.text(value) != value
}

func unescape(b []byte) string {
	if s, err := url.QueryUnescape(string(b)); err == nil {
		return s
	}
	return string(b)
}

func (c *Call) form(body []byte) {
	c.oauth = c.oauth || bytes.Contains(body, []byte("grant_type="))
	for _, p := range params(body) {
		if c.secretParam(p) {
			fill(p.value)
		}
	}
}

func (c *Call) multipart(body []byte) {
	for {
		var found bool
		_, body, found = bytes.Cut(body, []byte(`; name="`))
		if !found {
			return
		}
		name, rest, _ := bytes.Cut(body, []byte(`"`))
		_, body, _ = bytes.Cut(rest, []byte("\r\n\r\n"))
		if secretName(name) || c.named(string(name)) || c.oauth && !harmlessInOAuth(name) {
			value, _, _ := bytes.Cut(body, []byte("\r\n--"))
			fill(value)
		}
	}
}
