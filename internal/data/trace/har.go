package trace

import (
	"bufio"
	"cmp"
	"encoding/base64"
	"encoding/json"
	"net/http"
	"net/url"
	"slices"
	"strings"
	"unicode/utf8"

	"github.com/hmeter/hmeter/internal/data/filter"
	"github.com/hmeter/hmeter/internal/data/recording"
	"github.com/hmeter/hmeter/internal/version"
	"github.com/hmeter/hmeter/internal/wire"
	"github.com/hmeter/hmeter/store"
)

// A harEntry follows HAR 1.2, where a name that starts with an underscore is an
// extension. All but _hmeter and _encoding are Chromium's.
type harEntry struct {
	Started  string      `json:"startedDateTime"`
	Time     int64       `json:"time"`
	Request  harRequest  `json:"request"`
	Response harResponse `json:"response"`
	Cache    struct{}    `json:"cache"`
	Timings  harTimings  `json:"timings"`
	Comment  string      `json:"comment,omitempty"`

	Resource string        `json:"_resourceType"`
	Messages []harMessage  `json:"_webSocketMessages,omitempty"`
	Record   *store.Record `json:"_hmeter"`
}

type harHead struct {
	Version     string    `json:"httpVersion"`
	Cookies     []harPair `json:"cookies"`
	Headers     []harPair `json:"headers"`
	HeadersSize int       `json:"headersSize"`
	BodySize    int       `json:"bodySize"`
}

type harRequest struct {
	Method string `json:"method"`
	URL    string `json:"url"`
	harHead
	Query    []harPair    `json:"queryString"`
	PostData *harPostData `json:"postData,omitempty"`
}

type harPostData struct {
	Type     string `json:"mimeType"`
	Text     string `json:"text"`
	Encoding string `json:"_encoding,omitempty"`
}

type harResponse struct {
	Status     int    `json:"status"`
	StatusText string `json:"statusText"`
	harHead
	Content  harContent `json:"content"`
	Redirect string     `json:"redirectURL"`
}

type harContent struct {
	Size     int64  `json:"size"`
	Type     string `json:"mimeType"`
	Text     string `json:"text,omitempty"`
	Encoding string `json:"encoding,omitempty"`
}

type harPair struct {
	Name  string `json:"name"`
	Value string `json:"value"`
}

type harTimings struct {
	Send    int64 `json:"send"`
	Wait    int64 `json:"wait"`
	Receive int64 `json:"receive"`
}

type harMessage struct {
	Type   string  `json:"type"`
	Time   float64 `json:"time"`
	Opcode int     `json:"opcode"`
	Data   string  `json:"data"`
}

// The opcodes of WebSocket messages.
const (
	opText   = 1
	opBinary = 2
)

const timeLayout = "2006-01-02T15:04:05.000000Z"

func (e *Export) writeHAR(w *bufio.Writer, enc *json.Encoder) error {
	// A bufio.Writer keeps its first error for Flush.
	_, _ = w.WriteString(`{"log":{"version":"1.2","creator":`)
	if err := enc.Encode(map[string]string{"name": "hmeter", "version": version.String()}); err != nil {
		return err
	}
	_, _ = w.WriteString(",\"entries\":[\n")
	err := e.each(true, func(r *store.Record, call *recording.Call) error {
		if e.Calls > 0 {
			_ = w.WriteByte(',')
		}
		entry := newEntry(r, orPlaceholder(r, call))
		if call == nil {
			entry.Comment = "headers and bodies were not recorded"
		}
		return enc.Encode(entry)
	})
	_, _ = w.WriteString("]}}\n")
	return err
}

// orPlaceholder returns call, or if that is nil a minimal one made from the record.
func orPlaceholder(r *store.Record, call *recording.Call) *recording.Call {
	if call == nil {
		call = &recording.Call{Request: recording.Message{Method: r.Method, URL: filter.URL(r)}}
	}
	call.Response.Status = cmp.Or(call.Response.Status, r.Status)
	return call
}

func newEntry(r *store.Record, call *recording.Call) *harEntry {
	q, s := &call.Request, &call.Response
	wait := min(r.FirstByteMS, r.DurationMS)
	entry := &harEntry{
		Started: r.Time.UTC().Format(timeLayout), Time: r.DurationMS, Resource: "fetch", Record: r,
		Timings: harTimings{Wait: wait, Receive: r.DurationMS - wait},
		Request: harRequest{Method: q.Method, URL: q.URL, harHead: newHead(q.Proto, q.Header), Query: queryPairs(q.URL)},
		Response: harResponse{Status: s.Status, StatusText: http.StatusText(s.Status), harHead: newHead(q.Proto, s.Header),
			Content: harContent{Type: s.Header.Get("content-type")}, Redirect: s.Header.Get("location")},
	}
	if q.Omitted+s.Omitted > 0 {
		entry.Comment = "a body was recorded only in part"
	}
	if len(q.Frames)+len(s.Frames) > 0 {
		entry.Resource, entry.Messages = "websocket", append(harMessages("send", q), harMessages("receive", s)...)
		slices.SortStableFunc(entry.Messages, func(a, b harMessage) int { return cmp.Compare(a.Time, b.Time) })
		return entry
	}
	if len(q.Body) > 0 {
		text, encoding := asText(q.Body)
		entry.Request.PostData = &harPostData{q.Header.Get("content-type"), text, encoding}
	}
	content := &entry.Response.Content
	content.Size = int64(len(s.Body)) + s.Omitted
	content.Text, content.Encoding = asText(s.Body)
	return entry
}

func newHead(proto string, h wire.Header) harHead {
	head := harHead{Version: proto, Cookies: []harPair{}, Headers: []harPair{}, HeadersSize: -1, BodySize: -1}
	for _, f := range h {
		head.Headers = append(head.Headers, harPair(f))
	}
	return head
}

func queryPairs(u string) []harPair {
	pairs := []harPair{}
	_, query, _ := strings.Cut(u, "?")
	for pair := range strings.SplitSeq(query, "&") {
		values, _ := url.ParseQuery(pair) // one that is malformed is still in the URL
		for name := range values {
			pairs = append(pairs, harPair{name, values.Get(name)})
		}
	}
	return pairs
}

func harMessages(direction string, m *recording.Message) (all []harMessage) {
	for _, e := range m.Events() {
		message := harMessage{Type: direction, Time: float64(e.Time.UnixMicro()) / 1e6, Opcode: opText}
		var encoding string
		message.Data, encoding = asText(e.Data)
		if encoding != "" {
			message.Opcode = opBinary
		}
		all = append(all, message)
	}
	return all
}

// asText returns bytes in a form that JSON can carry.
func asText(b []byte) (text, encoding string) {
	if utf8.Valid(b) {
		return string(b), ""
	}
	return base64.StdEncoding.EncodeToString(b), "base64"
}
