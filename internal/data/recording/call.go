// Package recording keeps the masked headers and bodies of calls, in a database
// apart from the usage records, so that its size cap never touches those.
package recording

import (
	"bytes"
	"encoding/base64"
	"strings"
	"time"

	"github.com/tidwall/gjson"

	"github.com/hmeter/hmeter/internal/wire"
	"github.com/hmeter/hmeter/internal/wire/eventstream"
	"github.com/hmeter/hmeter/internal/wire/sse"
)

// A Call is the traffic behind one record.
type Call struct {
	Request  Message
	Response Message // its Status is 0 if none was recorded
}

// A Message is a request or a response, masked. On a WebSocket it has the
// handshake's head, and its body is one side's messages, each followed by a newline.
type Message struct {
	Proto  string `json:"proto,omitempty"` // of a request, as are Method and URL
	Method string `json:"method,omitempty"`
	URL    string `json:"url,omitempty"`
	Status int    `json:"status,omitempty"`

	// Header is as sent, so it may name an encoding and a length that Body no longer has.
	Header wire.Header `json:"-"`
	Body   []byte      `json:"-"`
	// Omitted counts the bytes cut from the end of Body by a limit.
	Omitted int64   `json:"omitted,omitempty"`
	Frames  []Frame `json:"frames,omitempty"`
}

// A Frame locates a WebSocket message.
type Frame struct {
	Time time.Time `json:"time"`
	End  int       `json:"end"` // the offset in Body after its newline
}

// An Event is one unit of a body.
type Event struct {
	Name string    // of an AWS event
	Time time.Time // of a WebSocket message
	Data []byte
}

// ContentType returns the media type, in lower case and without parameters.
func (m *Message) ContentType() string {
	kind, _, _ := strings.Cut(m.Header.Get("content-type"), ";")
	return strings.ToLower(strings.TrimSpace(kind))
}

// IsSSE reports whether the body is server-sent events. Not all servers label them.
func (m *Message) IsSSE() bool {
	return len(m.Frames) == 0 && (bytes.HasPrefix(m.Body, []byte("event:")) || bytes.HasPrefix(m.Body, []byte("data:")) ||
		m.ContentType() == "text/event-stream" && !bytes.HasPrefix(m.Body, []byte("{")))
}

// IsEventStream reports whether the body is in AWS's binary framing.
func (m *Message) IsEventStream() bool {
	return m.ContentType() == "application/vnd.amazon.eventstream"
}

// Events splits the body into WebSocket messages, server-sent or AWS events, or
// JSON documents, which may be in an array. Any other body has none.
func (m *Message) Events() []Event {
	var s splitter
	switch {
	case len(m.Frames) > 0:
		start := 0
		for _, f := range m.Frames {
			if f.End > start && f.End <= len(m.Body) {
				s.events, start = append(s.events, Event{Time: f.Time, Data: m.Body[start : f.End-1]}), f.End
			}
		}
	case m.IsSSE():
		var d sse.Decoder
		d.Write(m.Body, &s)
		s.EndEvent()
	case m.IsEventStream():
		_ = new(eventstream.Decoder).Write(m.Body, &s) // what precedes damage is still worth showing
		for i, e := range s.events {
			if plain, err := base64.StdEncoding.DecodeString(gjson.GetBytes(e.Data, "bytes").Str); err == nil && len(plain) > 0 {
				s.events[i].Data = plain
			}
		}
	default:
		text := bytes.TrimSpace(m.Body)
		if !bytes.HasPrefix(text, []byte("{")) && !bytes.HasPrefix(text, []byte("[")) {
			return nil
		}
		gjson.ForEachLine(string(text), func(doc gjson.Result) bool {
			for _, e := range doc.Array() {
				s.events = append(s.events, Event{Data: []byte(e.Raw)})
			}
			return true
		})
	}
	return s.events
}

// A splitter is the sink of both kinds of event stream.
type splitter struct {
	events []Event
	data   []byte
}

func (s *splitter) Data(p []byte) { s.data = append(s.data, p...) }

func (s *splitter) EndEvent() {
	if len(s.data) > 0 {
		s.events, s.data = append(s.events, Event{Data: s.data}), nil
	}
}

func (s *splitter) Message(_, name []byte) { s.events = append(s.events, Event{Name: string(name)}) }

func (s *splitter) Payload(p []byte) {
	e := &s.events[len(s.events)-1]
	e.Data = append(e.Data, p...)
}
