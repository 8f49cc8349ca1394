package trace

import (
	"bufio"
	"cmp"
	"strconv"
	"strings"
	"time"

	"github.com/tidwall/gjson"

	"github.com/hmeter/hmeter/internal/wire"
)

func (im *importer) readHAR(in *bufio.Reader) error {
	s := jsonStream{in}
	for _, key := range [...]string{"log", "entries"} {
		if err := s.enter(key); err != nil {
			return err
		}
	}
	return im.each(s, true, im.readEntry)
}

func harHeader(list gjson.Result, contentType string) wire.Header {
	var h headerBuilder
	for f := range elements(list) {
		if !h.add(f.Get("name").Str, f.Get("value").String()) {
			break
		}
	}
	if contentType != "" && h.fields.Get("content-type") == "" {
		h.add("content-type", contentType)
	}
	return h.fields
}

func (im *importer) readEntry(v gjson.Result) error {
	entry := members(v, "startedDateTime", "time", "timings", "request", "response", "_hmeter", "_eventSourceMessages", "_webSocketMessages")
	request := members(entry["request"], "method", "url", "httpVersion", "headers", "postData")
	response := members(entry["response"], "status", "headers", "content", "_error")
	post, content := members(request["postData"], "mimeType", "text", "encoding", "_encoding"), members(response["content"], "mimeType", "text", "encoding")
	began, badTime := parseTime(entry["startedDateTime"])
	status, badStatus := parseStatus(response["status"])
	sent, badRequest := decodeText(post["text"].Str, cmp.Or(post["_encoding"].Str, post["encoding"].Str))
	got, badResponse := decodeText(content["text"].Str, content["encoding"].Str)
	if err := cmp.Or(badTime, badStatus, badRequest, badResponse); err != nil {
		return err
	}
	if len(got) == 0 {
		got = eventStream(entry["_eventSourceMessages"])
	}
	h := &requestHead{record: entry["_hmeter"], Request: wire.Request{
		Time: began, Proto: "HTTP/1.1", Method: request["method"].Str, Target: request["url"].Str,
		Header: harHeader(request["headers"], post["mimeType"].Str),
	}}
	if strings.Contains(request["httpVersion"].Str, "2") {
		h.Proto = "HTTP/2.0"
	}
	h.bare = request["httpVersion"].Str == ""
	if !h.record.IsObject() {
		h.id = im.entryID(h, sent, got)
	}
	answer := harHeader(response["headers"], content["mimeType"].Str)
	sent, badRequest = unpack(h.Header, sent)
	got, badResponse = unpack(answer, got)
	if err := cmp.Or(checkHead(answer), badRequest, badResponse); err != nil {
		return err
	}
	x, err := im.begin(h)
	if x == nil {
		return err
	}
	sendRequest(x, sent)
	ended := addMillis(began, entry["time"])
	if status != 0 {
		first := began
		// The time of the TLS handshake is part of connect.
		for _, phase := range [...]string{"blocked", "dns", "connect", "send", "wait"} {
			first = addMillis(first, entry["timings"].Get(phase))
		}
		x.Response(&wire.Response{Time: first, Status: status, Header: answer})
		if len(got) > 0 {
			x.ResponseBody(got)
		}
		im.replayMessages(x, entry["_webSocketMessages"], began)
	}
	if status == 0 || response["_error"].Str != "" {
		err = wire.ErrCut
	}
	x.End(ended, err)
	return nil
}

// eventStream frames the events that Chromium saves in place of a stream's text.
func eventStream(events gjson.Result) []byte {
	size := 0
	for e := range elements(events) {
		size += eventSize(e.Get("data").Str)
	}
	b := make([]byte, 0, size)
	for e := range elements(events) {
		b = appendEvent(b, e.Get("data").Str)
	}
	return b
}

// entryID tells calls apart by their content, since a HAR gives them no ids, and
// identical calls of one instant by their order.
func (im *importer) entryID(h *requestHead, request, response []byte) string {
	const maxTwins = 4096
	if !h.Time.Equal(im.instant) || len(im.duplicates) > maxTwins {
		im.instant = h.Time
		clear(im.duplicates)
	}
	sum := digest([]byte(h.Method), []byte(h.Target), request, response)
	im.duplicates[sum]++
	return deriveID(h.Time, digest(string(sum[:]), h.Time.UTC().Format(timeLayout), strconv.Itoa(im.duplicates[sum])))
}

func (im *importer) replayMessages(x wire.Exchange, messages gjson.Result, at time.Time) {
	for m := range elements(messages) {
		from, encoding := wire.Server, ""
		if m.Get("type").Str == "send" {
			from = wire.Client
		}
		if t := time.UnixMicro(int64(m.Get("time").Float()*1e6 + 0.5)); plausible(t) {
			at = t
		}
		opcode := m.Get("opcode").Int()
		if opcode == opBinary {
			encoding = "base64"
		}
		if data, err := decodeText(m.Get("data").Str, encoding); err == nil && (opcode == opText || opcode == opBinary) {
			x.Message(from, at, data, true)
			im.settle()
		}
	}
}
