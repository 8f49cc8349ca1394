package config

import (
	"strings"
	"testing"
	"time"
)

func TestRecordSection(t *testing.T) {
	c, err := Parse([]byte(`[record]
projects = ["shop", "client-*"]
include = ['anthropic\.com', "/responses"]
exclude = ["count_tokens"]
max_size = "1.5 GiB"
max_body = "64kb"
[[hook]]
command = "cat"
timeout = "2 m"`))
	if err != nil {
		t.Fatal(err)
	}
	r := &c.Record
	if !r.Always("Shop") || !r.Always("client-a/b") || r.Always("shop2") || new(Record).Always("") {
		t.Error("the wrong projects are recorded")
	}
	if !r.Admits("https://api.anthropic.com/v1/messages") || r.Admits("https://api.anthropic.com/v1/messages/count_tokens") || r.Admits("https://api.x.ai/") {
		t.Error("the wrong URLs are recorded")
	}
	if r.SizeLimit() != 3<<29 || r.BodyLimit() != 64<<10 || c.Hooks[0].TimeLimit() != 2*time.Minute {
		t.Errorf("limits: %d, %d, %v", r.SizeLimit(), r.BodyLimit(), c.Hooks[0].TimeLimit())
	}
}

func TestBadRecordAndHookSections(t *testing.T) {
	for text, want := range map[string]string{
		"[record]\nmax_size = '500'":                "not a size",
		"[record]\nmax_size = '1,5 GB'":             "not a size",
		"[record]\nmax_body = 'NaN MB'":             "not a size",
		"[record]\nexclude = ['*.com']":             "write .*",
		"[record]\nmask = ['a..b']":                 "not a name",
		"[[hook]]\nstream = true":                   "needs a command",
		"[[hook]]\ncommand = 'x'\ntimeout = '5'":    "not a length of time",
		"[[hook]]\ncommand = 'x'\nfilter = '~s ~z'": "column 4",
	} {
		if _, err := Parse([]byte(text)); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%q: got %v, want %q", text, err, want)
		}
	}
}
