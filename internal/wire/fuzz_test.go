package wire_test

import (
	"bytes"
	"math/rand/v2"
	"strings"
	"testing"

	"github.com/hmeter/hmeter/internal/wire"
	"github.com/hmeter/hmeter/internal/wire/wiretest"
)

// fuzzScript fuzzes what follows an opening. In the input, "\n>>" and "\n<<" start
// a write of the client and of the server.
func fuzzScript(f *testing.F, opening wiretest.Script, seeds []wiretest.Script) {
	for _, s := range seeds {
		var b []byte
		for _, w := range s {
			b = append(append(b, [...]string{"\n>>", "\n<<"}[w.From]...), w.Data...)
		}
		f.Add(b)
	}
	f.Fuzz(func(t *testing.T, b []byte) {
		s := opening[:len(opening):len(opening)]
		for turn := range bytes.SplitSeq(b, []byte("\n>>")) {
			for i, p := range bytes.Split(turn, []byte("\n<<")) {
				s = append(s, wiretest.Write{From: wire.Side(min(i, 1)), Data: p})
			}
		}
		whole, split := survive(t, s), survive(t, s.Split(rand.New(rand.NewPCG(1, 1)), 3))
		// Whether a refused body follows is judged by a whole write, and how much
		// a damaged stream yields depends on the pieces.
		if whole == nil || bytes.Contains(bytes.ToLower(b), []byte("100-continue")) || strings.Contains(whole.String(), "encoding") {
			return
		}
		if split != nil && whole.String() != split.String() {
			t.Errorf("whole: %q\nsplit: %q", whole, split)
		}
	})
}

// survive plays a script that may be anything. It returns nil if that inflates
// too far to be kept.
func survive(t *testing.T, s wiretest.Script) *log {
	c := new(counter)
	s.Play(c)
	if c.bytes > 1<<20 {
		return nil
	}
	l := play(s)
	errs := []error{l.unreadable}
	for _, c := range l.calls {
		if !c.ended {
			t.Error("an exchange never ended")
		}
		errs = append(errs, c.err)
	}
	for _, err := range errs {
		if k := kind(err); k == "panic" || strings.HasPrefix(k, "unclassified") {
			t.Error(err)
		}
	}
	return l
}

func FuzzHTTP1(f *testing.F) {
	var seeds []wiretest.Script
	for _, c := range http1Cases {
		seeds = append(seeds, c.script)
	}
	fuzzScript(f, nil, seeds)
}

func FuzzHTTP2(f *testing.F) {
	opening := wiretest.NewH2().Script
	var seeds []wiretest.Script
	for _, c := range http2Cases {
		if s := buildH2(c.build); len(s) > len(opening) {
			seeds = append(seeds, s[len(opening):])
		}
	}
	fuzzScript(f, opening, seeds)
}

func FuzzWebSocket(f *testing.F) {
	var seeds []wiretest.Script
	for _, c := range websocketCases {
		seeds = append(seeds, c.script[len(upgraded()):])
	}
	fuzzScript(f, upgraded(), seeds)
}

func FuzzEncodings(f *testing.F) {
	for i, coding := range wiretest.Codings {
		f.Add(uint8(i), pack(coding, "data: one, data: two, data: three"))
	}
	f.Fuzz(func(t *testing.T, i uint8, body string) {
		l := survive(t, script(get, answer(wiretest.Codings[int(i)%len(wiretest.Codings)], body), get, ok))
		if l != nil && !strings.HasSuffix(l.String(), "; "+gotOK) {
			t.Errorf("a body spoiled its connection: %q", l)
		}
	})
}
