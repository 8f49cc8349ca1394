package conversation

import (
	"cmp"
	"fmt"
	"strings"
	"unicode/utf8"

	"github.com/tidwall/gjson"

	"github.com/hmeter/hmeter/internal/data/recording"
)

// A merger puts an answer together from its events. A reply that was not streamed
// is one event.
type merger struct {
	blocks  []*partialBlock
	byKey   map[string]*partialBlock
	stop    string
	choices bool // there are several answers
}

type partialBlock struct {
	Part
	text []byte
}

// Answer returns the parts of a response, and why it ended.
func Answer(m *recording.Message) (parts []Part, stop string) {
	g := merger{byKey: map[string]*partialBlock{}}
	events := m.Events()
	for _, e := range events {
		g.event(gjson.ParseBytes(e.Data), m.Status >= 400)
	}
	parts = []Part{}
	for _, b := range g.blocks {
		b.Role, b.Text = "assistant", string(b.text)
		switch last := len(parts) - 1; {
		case b.Kind == Text && b.Text == "":
		case b.Kind == Text && last >= 0 && parts[last].Kind == Text && !g.choices: // citations split one text into blocks
			parts[last].Text += b.Text
		default:
			parts = append(parts, b.Part)
		}
	}
	if len(parts) == 0 && len(events) == 1 && g.stop == "" && !m.IsSSE() { // such as embeddings, or a list of models
		parts = append(parts, Part{Role: "assistant", Kind: Other, Text: string(events[0].Data)})
	}
	if len(events) == 0 && len(m.Body) > 0 {
		p := Part{Role: "assistant", Kind: Text, Text: string(m.Body)}
		if !utf8.Valid(m.Body) {
			p.Kind, p.Text = Media, fmt.Sprintf("[%s, %d bytes]", cmp.Or(m.ContentType(), "binary"), len(m.Body))
		} else if m.Status >= 400 {
			p.Kind = Error
		}
		parts = append(parts, p)
	}
	nameResults(parts)
	return parts, g.stop
}

// add appends to the block with this key, or starts it. An empty key always starts a block.
func (g *merger) add(key string, p Part) {
	b := g.byKey[key]
	if b == nil || key == "" {
		if p.Kind == Text && p.Text == "" {
			return
		}
		b = &partialBlock{Part: p}
		g.blocks, g.byKey[key] = append(g.blocks, b), b
	}
	b.Name, b.ID, b.text = cmp.Or(b.Name, p.Name), cmp.Or(b.ID, p.ID), append(b.text, p.Text...)
}

func (g *merger) event(e gjson.Result, failed bool) {
	if inner := e.Get("response"); inner.Get("candidates").Exists() {
		e = inner // Code Assist
	} else if inner := first(e, "contentBlockDelta", "contentBlockStart", "messageStop"); inner.IsObject() {
		e = inner // Amazon Nova
	}
	g.stop = cmp.Or(first(e, "stop_reason", "stopReason", "delta.stop_reason", "finish_reason", "delta.finish_reason", "done_reason",
		"choices.0.finish_reason", "candidates.0.finishReason").Str, g.stop)
	kind := e.Get("type").Str
	switch problem := first(e, "error.message", "error", "response.error.message"); {
	case problem.Exists():
		g.add("", Part{Kind: Error, Text: problem.String()})
	case failed || kind == "error":
		g.add("", Part{Kind: Error, Text: cmp.Or(first(e, "message", "detail").Str, e.Raw)})
	case strings.HasPrefix(kind, "response."):
		g.responses(kind, e)
	case strings.HasPrefix(kind, "content_block_"), e.Get("contentBlockIndex").Exists():
		g.contentBlock(e)
	case e.Get("choices").IsArray():
		for _, choice := range e.Get("choices").Array() {
			key := choice.Get("index").Raw
			g.choices = g.choices || choice.Get("index").Int() > 0
			g.add(key+string(Text), Part{Kind: Text, Text: choice.Get("text").Str})
			// Perplexity sends both, streamed or not.
			if e.Get("object").Str == "chat.completion" {
				g.message(key, first(choice, "message", "delta"))
			} else {
				g.message(key, first(choice, "delta", "message"))
			}
		}
	case e.Get("candidates").IsArray():
		for _, candidate := range e.Get("candidates").Array() {
			g.choices = g.choices || candidate.Get("index").Int() > 0
			g.message(cmp.Or(candidate.Get("index").Raw, "0"), candidate.Get("content"))
		}
	case e.Get("output").IsArray():
		g.stop = cmp.Or(e.Get("status").Str, g.stop)
		g.items(e.Get("output"))
	case e.Get("delta.message").IsObject(): // Cohere
		m := e.Get("delta.message")
		g.add("text", Part{Kind: Text, Text: m.Get("content.text").Str})
		if thought := first(m, "content.thinking", "tool_plan").Str; thought != "" {
			g.add("thinking", Part{Kind: Thinking, Text: thought})
		}
		if call := m.Get("tool_calls"); call.IsObject() {
			g.add("call"+e.Get("index").Raw, toolCall(call))
		}
	case kind == "message":
		for _, p := range appendContent(nil, e) {
			g.add("", p)
		}
	case first(e, "message", "output.message").IsObject():
		g.message("", first(e, "message", "output.message"))
	default:
		g.add("text", Part{Kind: Text, Text: first(e, "text", "response", "generation", "completion", "outputText", "results.0.outputText", "outputs.0.text").Str})
	}
}

// message takes a whole message or a delta of one. Its text continues the earlier text.
func (g *merger) message(key string, m gjson.Result) {
	calls := m.Get("tool_calls").Array()
	parts := appendContent(nil, m)
	for i, p := range parts {
		call := i - (len(parts) - len(calls))
		switch {
		case p.Kind == Text || p.Kind == Thinking:
			g.add(key+string(p.Kind), p)
		case call >= 0 && calls[call].Get("index").Exists():
			// Some servers number all calls 0, and tell them apart by their ids.
			name := key + "call" + calls[call].Get("index").Raw
			if b := g.byKey[name]; b != nil && p.ID != "" && b.ID != "" && b.ID != p.ID {
				delete(g.byKey, name)
			}
			g.add(name, p)
		default:
			g.add("", p)
		}
	}
}

// contentBlock takes an event of Anthropic's or of Bedrock's Converse.
func (g *merger) contentBlock(e gjson.Result) {
	key := "block" + first(e, "index", "contentBlockIndex").Raw
	if start := first(e, "content_block", "start"); start.IsObject() {
		p := block(start)
		if p.Kind == ToolCall && p.Text == "{}" {
			p.Text = "" // the deltas carry all the arguments
		}
		g.add(key, p)
	}
	delta := e.Get("delta")
	if v := first(delta, "thinking", "reasoningContent.text"); v.Exists() {
		g.add(key, Part{Kind: Thinking, Text: v.Str})
	} else if v := first(delta, "partial_json", "toolUse.input"); v.Exists() {
		g.add(key, Part{Kind: ToolCall, Text: v.Str})
	} else {
		g.add(key, Part{Kind: Text, Text: delta.Get("text").Str})
	}
}

// responses takes an event of the Responses or the Realtime API. Deltas matter only
// for an item that the stream ends before it is done.
func (g *merger) responses(kind string, e gjson.Result) {
	key := "item" + e.Get("output_index").Raw
	switch {
	case kind == "response.output_item.added" && strings.HasSuffix(e.Get("item.type").Str, "_call"):
		g.add(key, toolCall(e.Get("item")))
	case kind == "response.output_item.done":
		if b := g.byKey[key]; b != nil {
			b.Kind, b.text = Text, nil // an empty text block is dropped
		}
		g.items(e.Get("item"))
	case strings.HasSuffix(kind, "audio.delta"):
	case strings.HasSuffix(kind, ".delta") && strings.Contains(kind, "reasoning"):
		g.add(key, Part{Kind: Thinking, Text: e.Get("delta").Str})
	case strings.HasSuffix(kind, ".delta"):
		g.add(key, Part{Kind: Text, Text: e.Get("delta").Str})
	case e.Get("response.status").Str != "in_progress":
		g.stop = cmp.Or(e.Get("response.status").Str, g.stop)
		if output := e.Get("response.output"); output.Get("0").Exists() {
			g.blocks = nil
			clear(g.byKey)
			g.items(output)
		}
	}
}

func (g *merger) items(items gjson.Result) {
	for _, item := range items.Array() {
		for _, p := range appendMessage(nil, item, "assistant", 0) {
			g.add("", p)
		}
	}
}
