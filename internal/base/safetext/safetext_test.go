package safetext

import "testing"

func TestTextStaysText(t *testing.T) {
	for _, c := range []struct{ got, want string }{
		{Line("café 日本"), "café 日本"},
		{Line("a\x1b[2J\nb\u202e\u009b\xff"), `a\x1b[2J\nb\u202e\u009b` + "\ufffd"},
		{Block("a\n\tb\r"), "a\n\tb\\r"},
		{Cell("=cmd()"), "'=cmd()"},
		{Cell(" @SUM(1)"), "' @SUM(1)"},
		{Cell("a=b"), "a=b"},
		{Shell("/a/b.pem"), "/a/b.pem"},
		{Shell("it's $x"), `'it'\''s $x'`},
		{Shell(""), "''"},
	} {
		if c.got != c.want {
			t.Errorf("got %q, want %q", c.got, c.want)
		}
	}
}
