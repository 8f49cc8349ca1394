package filter

import (
	"errors"
	"strings"
	"testing"

	"github.com/hmeter/hmeter/internal/money"
	"github.com/hmeter/hmeter/internal/wire"
	"github.com/hmeter/hmeter/store"
)

type traffic struct {
	url     string
	headers [2]wire.Header
	bodies  [2]string
}

func (t traffic) URL() string                    { return t.url }
func (t traffic) Header(s wire.Side) wire.Header { return t.headers[s] }
func (t traffic) Body(s wire.Side) []byte        { return []byte(t.bodies[s]) }

// Call a was recorded, b failed without a response, and c is a WebSocket's turn.
var calls = []struct {
	store.Record
	traffic
}{
	{store.Record{ID: "a", Host: "api.anthropic.com", Method: "POST", Path: "/v1/messages", Status: 200, Model: "claude-sonnet-4-5",
		Cost: new(50 * money.Cent), Origin: store.Origin{PID: 12, Project: "web shop", Src: "10.0.0.2:5000", Dst: "192.0.2.1:443"}},
		traffic{"https://api.anthropic.com/v1/messages?beta=true",
			[2]wire.Header{{{Name: "content-type", Value: "application/json"}}, {{Name: "content-type", Value: "text/event-stream"}}},
			[2]string{"say \"hi\"\nnow", "hello (there)"}}},
	{store.Record{ID: "b", Host: "localhost", Method: "POST", Path: "/api/chat", Error: "cut short", UserAgent: "curl/8",
		Origin: store.Origin{PID: 123, Project: "web", Dst: "127.0.0.1:11434"}}, traffic{}},
	{store.Record{ID: "c", Host: "api.openai.com", Method: "GET", Path: "/v1/responses", Status: 429, WebSocket: true, Cost: new(money.USD(0))}, traffic{}},
}

func matches(t *testing.T, text string) (ids string) {
	f, err := Parse(text)
	if err != nil {
		t.Fatal(err)
	}
	for _, c := range calls {
		if f.Match(&c.Record, c.traffic) {
			ids += c.ID
		}
	}
	return ids
}

var expressions = map[string]string{
	"": "abc", "~all": "abc", "~d ANTHROPIC": "a", `~d "(?-i)ANTHROPIC"`: "", "~m GET|PUT": "c", "~c 200": "a", "~c 4xx": "c",
	"~e": "b", "~q": "b", "~s": "ac", "~websocket": "c", "~src :5000$": "a", `~dst ^127\.`: "b",
	"v1/": "ac", "~u beta=true": "a", "^http://localhost:11434/api/chat$": "b",
	"~h event-stream": "a", "~hq event-stream": "", `~hs "^content-type: text"`: "a", "~hq curl": "b",
	"~t json": "a", "~tq json": "a", "~ts json": "", "~t .*": "a",
	"~b hello": "a", "~bq hello": "", `~bs '\(there\)'`: "a", `~bq "\"hi\".now"`: "a", "!~b hello": "bc",
	"~project web": "ab", "~project ^web$": "b", "~model sonnet": "a", "~pid 12": "a",
	"~cost 0.5": "a", "~cost >0.5": "", "~cost>=$0.50": "a", "~cost < 0.5": "c", "~cost <=1": "ac", "~cost =0": "c", "!~cost 0": "b",
	"~s ~m POST": "a", "~s & ~m POST": "a", "~c 200|~c 429": "ac", "!!~e": "b", "!(~e | ~websocket)": "a",
	"~e | ~s & ~m GET": "bc", "~e | ~s ~m GET": "c", "(~s ~m GET) | ~e": "bc",
}

func TestMatch(t *testing.T) {
	for text, want := range expressions {
		if got := matches(t, text); got != want {
			t.Errorf("%s matches %q, want %q", text, got, want)
		}
	}
}

func TestJoinRestoresTheShellsQuotes(t *testing.T) {
	for _, args := range [][]string{{"~project", "web shop"}, {"~bq", `say "hi"`, "~s"}, {"~bs", `\(there\)`}, {"~s", "& ~m POST"}} {
		if got := matches(t, Join(args)); got != "a" {
			t.Errorf("%q matches %q", args, got)
		}
	}
}

func TestErrorsPointAtTheirColumn(t *testing.T) {
	for text, column := range map[string]int{
		"~d é ~x": 6, "~d": 3, "~d & ~s": 4, "~c ok": 4, "~c 20": 4, "~pid x": 6, "~cost >lots": 8, "~s &": 5, "| ~s": 1, "~s (~e": 4,
		"~s)": 3, "()": 2, `~b "open`: 4, "~s ~u [a": 7, strings.Repeat("(", 1000): maxDepth + 1, strings.Repeat("a", 5000): maxLength + 1,
	} {
		_, err := Parse(text)
		if bad, ok := errors.AsType[*SyntaxError](err); !ok || bad.Column() != column {
			t.Errorf("%.20s: %v; want column %d", text, err, column)
		}
	}
	_, err := Parse("~s & ~c ok")
	if want := "filter, column 9: ~c needs a status, such as 200 or 5xx\n  ~s & ~c ok\n          ^"; err.Error() != want {
		t.Errorf("got\n%v\nwant\n%s", err, want)
	}
}

func FuzzParse(f *testing.F) {
	for text := range expressions {
		f.Add(text)
	}
	f.Fuzz(func(t *testing.T, text string) {
		if match, err := Parse(text); err == nil {
			match.Match(&calls[0].Record, calls[0].traffic)
		} else if !strings.HasSuffix(err.Error(), "^") {
			t.Errorf("no caret in %v", err)
		}
	})
}
