package provider

import (
	"bytes"

	"github.com/hmeter/hmeter/internal/wire/jsonscan"
)

var (
	imagesPaths = lazily(replyRules, openAIRules, func() rules {
		return rules{"data[]": func(e *event, v value) {
			if v.Kind == jsonscan.Open {
				e.usage.add(imageCount, 1)
			}
		}}
	})
	audioPaths    = lazily(replyRules, openAIRules, func() rules { return rules{"duration": duration, "usage.prompt_audio_seconds": seconds} })
	speechRequest = lazily(requestRules, func() rules { return rules{"input": sampled} })
)

// duration reads the length of a transcribed file, which some servers quote.
func duration(e *event, v value) {
	if v.Kind == jsonscan.Number {
		seconds(e, v)
	}
}

func imagesUsage(a *accumulator) Usage {
	if a.counts.get(output) == 0 {
		return Usage{Images: a.counts.get(imageCount)}
	}
	return imageTokens(&a.counts)
}

// imageTokens counts an image model's output as image tokens, unless the reply splits it.
func imageTokens(c *counts) Usage {
	u := inclusive(c)
	if !c.has(outputImage) {
		u.OutputImage = u.Output
	}
	return u
}

func speechUsage(a *accumulator) Usage {
	u := inclusive(&a.counts)
	u.OutputAudio = u.Output
	return u
}

func transcriptionUsage(a *accumulator) Usage {
	u := chatUsage(a)
	if u.InputAudio == 0 && !a.counts.has(inputAudio) && a.provider != "mistral" {
		u.InputAudio = u.Input
	}
	return u
}

// A formModel finds the field "model" of a multipart form, in flat memory.
type formModel struct {
	held  []byte // the tail that may begin the field, or the field so far
	found bool
}

const maxFormField = 512

var formMarks = [][]byte{[]byte(`; name="model"`), []byte("; name=model\r")}

func (f *formModel) write(p []byte) {
	if f.found {
		f.held = append(f.held, p[:min(len(p), maxFormField-len(f.held))]...)
		return
	}
	overlap := len(formMarks[0]) - 1
	tail := len(f.held)
	f.held = append(f.held, p[:min(len(p), overlap)]...)
	for _, mark := range formMarks {
		if i := bytes.Index(f.held, mark); i >= 0 {
			f.held, f.found = f.held[min(i, tail):tail], true
			f.write(p)
			return
		}
		if i := bytes.Index(p, mark); i >= 0 {
			f.held, f.found = f.held[:0], true
			f.write(p[i:])
			return
		}
	}
	last := p
	if len(p) < overlap {
		last = f.held
	}
	f.held = append(f.held[:0], last[max(0, len(last)-overlap):]...)
}

func (f *formModel) model() string {
	_, body, _ := bytes.Cut(f.held, []byte("\r\n\r\n"))
	if name, _, whole := bytes.Cut(body, []byte("\r\n--")); f.found && whole {
		return string(name)
	}
	return ""
}
