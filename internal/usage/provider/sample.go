package provider

import (
	"sync"
	"sync/atomic"

	"github.com/hmeter/hmeter/internal/wire/jsonscan"
)

// An estimate reads at most 192 KB of the prompt and 64 KB of the reply. Beyond
// the first chunk of each, all calls share 4 MB, so that many streams at once
// make estimates rougher, not memory larger.
const (
	chunkSize    = 8 << 10
	promptChunks = 24
	replyChunks  = 8
	sharedChunks = 512
)

type chunk [chunkSize]byte

var (
	chunkPool   = sync.Pool{New: func() any { return new(chunk) }}
	sharedInUse atomic.Int32
)

// A sample is the start of some text, with its JSON escapes as sent, and the
// size of all of it. It holds prompt text, so it stays in memory.
type sample struct {
	chunks  []*chunk
	room    int // chunks that it may have
	held    int
	size    int64
	framing int64 // tokens that the API adds around the text
}

// JSON cannot hold these unescaped, so they can mark up a sample.
const (
	textBreak  = "\x00" // between texts
	schemaMark = "\x01" // before a text that is a JSON schema
)

func (s *sample) write(p []byte) {
	s.size += int64(len(p))
	for len(p) > 0 {
		if s.held == len(s.chunks)*chunkSize && !s.grow() {
			return
		}
		n := copy(s.chunks[len(s.chunks)-1][s.held%chunkSize:], p)
		s.held, p = s.held+n, p[n:]
	}
}

func (s *sample) grow() bool {
	if len(s.chunks) >= s.room {
		return false
	}
	if len(s.chunks) > 0 && sharedInUse.Add(1) > sharedChunks {
		sharedInUse.Add(-1)
		s.room = len(s.chunks)
		return false
	}
	s.chunks = append(s.chunks, chunkPool.Get().(*chunk))
	return true
}

// shrink gives back all but n chunks, for good. The sample may be nil.
func (s *sample) shrink(n int) {
	if s == nil {
		return
	}
	for i := n; i < len(s.chunks); i++ {
		if i > 0 {
			sharedInUse.Add(-1)
		}
		chunkPool.Put(s.chunks[i])
		s.chunks[i] = nil
	}
	s.chunks, s.room, s.held = s.chunks[:min(n, len(s.chunks))], n, min(s.held, n*chunkSize)
}

// start returns a copy of up to limit bytes.
func (s *sample) start(limit int) []byte {
	b := make([]byte, min(s.held, limit))
	for i := 0; i < len(b); i += chunkSize {
		copy(b[i:], s.chunks[i/chunkSize][:])
	}
	return b
}

// sampled is the rule for text that continues the previous text.
func sampled(e *event, v value) {
	if e.sample != nil && v.Kind == jsonscan.String {
		e.sample.write(v.Text)
	}
}

// sampledApart is the rule for a text of its own.
func sampledApart(e *event, v value) {
	if v.Kind == jsonscan.Raw && v.First {
		e.sample.write([]byte(schemaMark))
	}
	if v.Kind == jsonscan.String || v.Kind == jsonscan.Raw {
		e.sample.write(v.Text)
		if v.Last {
			e.sample.write([]byte(textBreak))
		}
	}
}

// promptRules sample a Chat or Completions request. OpenAI frames each message
// with three tokens, and begins the reply with three. The words around a list of
// tools are not documented; recorded calls put them at about fourteen tokens.
func promptRules() rules {
	frame := func(tokens int64) rule {
		return func(e *event, v value) {
			if v.Kind == jsonscan.Open {
				e.sample.framing += tokens
			}
		}
	}
	return rules{
		"stream_options.include_usage": flagIf(jsonscan.True, asksUsage),

		"messages":                                   frame(3),
		"messages[]":                                 frame(3),
		"messages[].role":                            sampledApart,
		"messages[].name":                            sampledApart,
		"messages[].content":                         sampledApart,
		"messages[].content[].text":                  sampledApart,
		"messages[].tool_calls[].function.name":      sampledApart,
		"messages[].tool_calls[].function.arguments": sampledApart,
		"tools":                        frame(14),
		"functions":                    frame(14),
		"tools[].function*":            sampledApart,
		"functions[]*":                 sampledApart,
		"response_format.json_schema*": sampledApart,
		"prompt":                       sampledApart,
		"prompt[]":                     sampledApart,
		"suffix":                       sampledApart,
	}
}
