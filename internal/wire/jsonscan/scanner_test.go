package jsonscan

import (
	"bytes"
	"encoding/json"
	"fmt"
	"slices"
	"strings"
	"testing"
	"unicode/utf8"
)

// A log writes down what the rules are given, with pieces joined.
type log struct {
	scan  Scanner[*log]
	lines []string
	text  []byte
}

func note(path string) func(*log, Value) {
	return func(l *log, v Value) {
		if v.First {
			l.text = l.text[:0]
		}
		switch v.Kind {
		case String, Raw:
			l.text = append(l.text, v.Text...)
			if !v.Last {
				return
			}
			if v.Kind == String {
				l.text = Unescape(l.text[:0], l.text)
			}
			l.lines = append(l.lines, fmt.Sprintf("%s=%q", path, l.text))
		case Open, Close, Broken:
			l.lines = append(l.lines, path+map[Kind]string{Open: "(", Close: ")", Broken: "!"}[v.Kind])
		default:
			l.lines = append(l.lines, fmt.Sprintf("%s=%s", path, v.Text))
		}
	}
}

var testPaths = Compile(
	Rules[*log]{"": note(""), "a": note("a"), "raw*": note("raw"), "stop": func(l *log, _ Value) { l.scan.Stop() }},
	Rules[*log]{"c": note("c")}.Under("b[]"),
)

func scan(input []byte, size int) string {
	l := new(log)
	l.scan.Init(testPaths, l)
	for piece := range slices.Chunk(input, size) {
		l.scan.Write(piece)
	}
	return strings.Join(l.lines, " ")
}

func deep(n int) string { return strings.Repeat("[", n) + strings.Repeat("]", n) }

var scans = [][2]string{
	{`{"a":1}`, `( a=1 )`},
	{" {\r\n\t\"x\" : null , \"a\" : -1.5e3 } ", `( a=-1.5e3 )`},
	{`{"x":{"a":1,"y":["}",{"a":2}]},"a":true}`, `( a=true )`},
	{`{"x":"\\","y":"\"a\":1","z":"\\\"","a":"\u00e9\ud83d\ude00\n\/"}`, `( a="é😀\n/" )`},
	{`{"\u0061":"","":0}`, `( a="" )`},
	{`{"b":[{"c":1},7,{"d":{"c":9}},[],{"c":"x"}],"c":8}`, `( c=1 c="x" )`},
	{`{"b":{"c":1},"a":{"a":1}}`, `( a( a) )`},
	{`{"raw":{"k":["]", 1]},"a":0}`, `( raw="{\"k\":[\"]\", 1]}" a=0 )`},
	{"{\"a\":1}\n{}{\"a\":2}", `( a=1 ) ( ) ( a=2 )`},
	{`[{"a":1}, {"a":2}]`, `( a=1 ) ( a=2 )`},
	{`{"a":12`, `(`},
	{`{"stop":1,"a":1}{"a":2}`, `(`},
	{"{\"a\" 1}\n  {\"a\":2}\n{\"a\":3}", `( ! ( a=3 )`},
	{`{"a":}`, `( !`},
	{`{"a":1]`, `( a=1 !`},
	{`"text"`, `!`},
	{`{"a` + strings.Repeat("a", 300) + `":1,"a":` + strings.Repeat("1", 300) + `}`, `( a= )`},
	{`{"x":` + deep(MaxDepth-1) + `}`, `( )`},
	{`{"x":` + deep(MaxDepth) + `}`, `( !`},
}

func TestScan(t *testing.T) {
	for _, c := range scans {
		for _, size := range []int{1, 2, 3, 5, 1 << 20} {
			if got := scan([]byte(c[0]), size); got != c[1] {
				t.Errorf("%.80s in pieces of %d:\ngot  %s\nwant %s", c[0], size, got, c[1])
			}
		}
	}
}

// FuzzScan requires that splitting changes nothing, and that valid JSON is read
// as encoding/json reads it.
func FuzzScan(f *testing.F) {
	for _, c := range scans[:len(scans)-2] {
		f.Add([]byte(c[0]), uint8(2))
	}
	f.Fuzz(func(t *testing.T, input []byte, size uint8) {
		whole := scan(input, len(input)+1)
		if split := scan(input, int(size)+1); split != whole {
			t.Fatalf("split: %s\nwhole: %s", split, whole)
		}
		var object map[string]json.RawMessage
		if json.Unmarshal(input, &object) != nil || object == nil || object["stop"] != nil || !utf8.Valid(input) {
			return
		}
		var a string
		if isString := bytes.HasPrefix(object["a"], []byte(`"`)); isString && json.Unmarshal(object["a"], &a) == nil && !strings.Contains(whole, fmt.Sprintf("a=%q", a)) {
			t.Fatalf("%s lacks a=%q", whole, a)
		}
		if !strings.HasSuffix(whole, " )") {
			t.Fatalf("the document did not end: %s", whole)
		}
	})
}

func FuzzUnescape(f *testing.F) {
	for _, seed := range []string{`a\tb\\n`, `\ud83d\ude00`, `\ud83dx\ud83d\u0041`, `\u12`, `x\`} {
		f.Add([]byte(seed))
	}
	f.Fuzz(func(t *testing.T, raw []byte) {
		var want string
		valid := utf8.Valid(raw) && json.Unmarshal(fmt.Appendf(nil, `"%s"`, raw), &want) == nil
		apart := string(Unescape(nil, raw))
		raw = bytes.Clone(raw)
		if inPlace := string(Unescape(raw[:0], raw)); inPlace != apart || len(apart) > len(raw) || valid && apart != want {
			t.Fatalf("got %q, and %q in place, want %q", apart, inPlace, want)
		}
	})
}
