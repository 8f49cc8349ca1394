package trace

import (
	"bytes"
	"encoding/json"
	"strings"
	"time"
	"unicode/utf8"

	"github.com/hmeter/hmeter/internal/data/conversation"
	"github.com/hmeter/hmeter/internal/data/recording"
	"github.com/hmeter/hmeter/internal/wire"
	"github.com/hmeter/hmeter/store"
)

// The lines of a claude-code-inspector trace. The fields hmeter and body_encoding
// are additions.
type (
	cciRequest struct {
		Type    string            `json:"type"`
		ID      string            `json:"id"`
		Time    string            `json:"timestamp"`
		Method  string            `json:"method"`
		URL     string            `json:"url"`
		Headers map[string]string `json:"headers"`
		cciBody
		Record *store.Record `json:"hmeter"`
	}
	cciAnswer struct {
		Type   string `json:"type"`
		ID     string `json:"request_id"`
		Time   string `json:"timestamp,omitempty"`
		Status int    `json:"status_code"`
	}
	cciResponse struct {
		cciAnswer
		Headers map[string]string `json:"headers"`
		cciBody
		Latency int64 `json:"latency_ms"`
	}
	cciChunk struct {
		cciAnswer
		Index   int             `json:"chunk_index"`
		Content json.RawMessage `json:"content"`
	}
	cciMeta struct {
		cciAnswer
		Latency int64 `json:"total_latency_ms"`
		Chunks  int   `json:"total_chunks"`
	}
	cciBody struct {
		Body     json.RawMessage `json:"body"`
		Encoding string          `json:"body_encoding,omitempty"`
	}
	cciMerged struct {
		ID      string          `json:"request_id"`
		Time    string          `json:"timestamp"`
		Method  string          `json:"method"`
		URL     string          `json:"url"`
		Body    json.RawMessage `json:"request_body"`
		Status  int             `json:"response_status"`
		Text    string          `json:"response_text"`
		Latency int64           `json:"total_latency_ms"`
		Chunks  int             `json:"chunk_count"`
		Record  *store.Record   `json:"hmeter"`
	}
)

func writeCCI(enc *json.Encoder, r *store.Record, call *recording.Call) error {
	q, s := &call.Request, &call.Response
	after := func(ms int64) string {
		return r.Time.Add(time.Duration(ms) * time.Millisecond).UTC().Format(timeLayout)
	}
	err := enc.Encode(cciRequest{"request", r.ID, after(0), q.Method, q.URL, headerMap(q.Header), newBody(q), r})
	if err != nil || s.Status == 0 {
		return err
	}
	if !s.IsSSE() && len(s.Frames) == 0 {
		return enc.Encode(cciResponse{cciAnswer{"response", r.ID, after(r.DurationMS), s.Status}, headerMap(s.Header), newBody(s), r.DurationMS})
	}
	events := s.Events()
	for i, e := range events {
		at := after(r.FirstByteMS)
		if !e.Time.IsZero() {
			at = e.Time.Format(timeLayout)
		}
		if err := enc.Encode(cciChunk{cciAnswer{"response_chunk", r.ID, at, s.Status}, i, chunkContent(e.Data)}); err != nil {
			return err
		}
	}
	return enc.Encode(cciMeta{cciAnswer{"response_meta", r.ID, "", s.Status}, r.DurationMS, len(events)})
}

func merged(r *store.Record, call *recording.Call) cciMerged {
	q, s := &call.Request, &call.Response
	m := cciMerged{ID: r.ID, Time: r.Time.UTC().Format(timeLayout), Method: q.Method, URL: q.URL, Body: newBody(q).Body,
		Status: s.Status, Latency: r.DurationMS, Record: r}
	var text strings.Builder
	parts, _ := conversation.Answer(s)
	for _, p := range parts {
		if p.Kind == conversation.Text || p.Kind == conversation.Error {
			text.WriteString(p.Text)
		}
	}
	m.Text = text.String()
	if n := len(s.Events()); n > 1 || s.IsSSE() {
		m.Chunks = n
	}
	return m
}

func headerMap(h wire.Header) map[string]string {
	m := make(map[string]string, len(h))
	for _, f := range h {
		if earlier, ok := m[f.Name]; ok {
			f.Value = earlier + ", " + f.Value
		}
		m[f.Name] = f.Value
	}
	return m
}

func isJSON(b []byte) bool { return json.Valid(b) && utf8.Valid(b) }

func quoted(s string) json.RawMessage {
	b, _ := json.Marshal(s) // a string cannot fail
	return b
}

// newBody gives JSON as itself, and all else as a string. Several WebSocket
// messages become an array.
func newBody(m *recording.Message) cciBody {
	switch {
	case len(m.Body) == 0:
		return cciBody{}
	case isJSON(m.Body):
		return cciBody{Body: m.Body}
	case len(m.Frames) > 0:
		var messages [][]byte
		for _, e := range m.Events() {
			messages = append(messages, chunkContent(e.Data))
		}
		return cciBody{Body: json.RawMessage("[" + string(bytes.Join(messages, []byte(","))) + "]")}
	}
	text, encoding := asText(m.Body)
	return cciBody{quoted(text), encoding}
}

const doneEvent = "[DONE]"

func chunkContent(data []byte) json.RawMessage {
	switch {
	case string(data) == doneEvent:
		return json.RawMessage(`{"done":true}`)
	case isJSON(data):
		return data
	}
	return json.RawMessage(`{"raw":` + string(quoted(string(data))) + `}`)
}
