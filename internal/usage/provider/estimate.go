package provider

import (
	"bytes"
	"math"
	"strings"
	"sync"
	"unicode/utf8"

	"github.com/tiktoken-go/tokenizer/codec"

	"github.com/hmeter/hmeter/internal/wire/jsonscan"
)

// MaxEstimate is the most text, in bytes, that an estimate reads.
const MaxEstimate = (promptChunks + replyChunks) * chunkSize

// The library builds a vocabulary at first use, and has no way to drop it.
var (
	o200k  = sync.OnceValue(codec.NewO200kBase)
	cl100k = sync.OnceValue(codec.NewCl100kBase)
)

// An Estimate is the counting of a call that reported no usage. It takes
// milliseconds, so it is left for a goroutine that no traffic waits on.
type Estimate struct {
	model         string
	prompt, reply *sample
	known         counts // from headers
	characters    bool   // count the prompt's characters, not tokens
}

// Run puts the counts into u. It reads up to limit bytes of the prompt and of
// the reply, and extrapolates to the rest. With a limit of 0 it needs no
// tokenizer, and takes four bytes for a token. It may be called once.
func (e *Estimate) Run(u *Usage, limit int) {
	defer e.prompt.shrink(0)
	defer e.reply.shrink(0)
	switch {
	case e.characters:
		u.Characters = e.prompt.measure(MaxEstimate, utf8.RuneCount)
		return
	case e.known.has(input):
		known := inclusive(&e.known)
		u.Input, u.CacheRead = known.Input, known.CacheRead
	default:
		u.Input = e.prompt.measure(limit, e.tokens) + e.prompt.framing
	}
	u.Output = e.reply.measure(limit, e.tokens)
}

const bytesPerToken = 4

func (s *sample) measure(limit int, count func([]byte) int) int64 {
	raw := s.start(limit)
	if len(raw) == 0 {
		return (s.size + bytesPerToken - 1) / bytesPerToken
	}
	n := 0
	for part := range bytes.SplitSeq(raw, []byte(textBreak)) {
		part, schema := bytes.CutPrefix(part, []byte(schemaMark))
		part = jsonscan.Unescape(part[:0], part)
		if schema {
			part = schemaWords(part)
		}
		n += count(part)
	}
	return int64(math.Round(float64(n) * float64(s.size) / float64(len(raw))))
}

// schemaWords drops JSON's punctuation, since a model is shown a schema in a
// terser notation.
func schemaWords(schema []byte) []byte {
	words := bytes.FieldsFunc(schema, func(r rune) bool { return r <= ' ' || strings.ContainsRune(`"{}[]:,`, r) })
	return bytes.Join(words, []byte{' '})
}

// tokens counts with OpenAI's vocabulary for the model. Other makers' models get
// the newer one, which is near to theirs.
func (e *Estimate) tokens(text []byte) int {
	vocabulary := o200k
	for _, old := range [...]string{"gpt-4-", "gpt-3", "davinci", "babbage"} {
		if strings.HasPrefix(strings.TrimPrefix(e.model, "ft:")+"-", old) {
			vocabulary = cl100k
		}
	}
	n, err := vocabulary().Count(string(text))
	if err != nil {
		return len(text) / bytesPerToken
	}
	return n
}
