package trace

import (
	"cmp"
	"io"
	"strconv"
	"strings"
	"time"

	"github.com/tidwall/gjson"

	"github.com/hmeter/hmeter/internal/wire"
)

func (im *importer) readHAR(in io.Reader) error {
	s := newJSONStream(in)
	for _, key := range [...]string{"log", "entries"} {
		if s.enter(key) != nil {
			return errFormat
		}
	}
	return im.each(s, true, im.readEntry)
}

func harHeader(list gjson.Result, contentType string) (h wire.Header) {
	for _, f := range list.Array() {
		h = appendField(h, f.Get("name").Str, f.Get("value").String())
	}
	if contentType != "" && h.Get("content-type") == "" {
		h = appendField(h, "content-type", contentType)
	}
	return h
}

func (im *importer) readEntry(v gjson.Result) error {
	entry := v.Map()
	request, response := entry["request"].Map(), entry["response"].Map()
	post, content := request["postData"].Map(), response["content"].Map()
	began, badTime := parseTime(entry["startedDateTime"])
	status, badStatus := parseStatus(response["status"])
	sent, badRequest := decodeText(post["text"].Str, cmp.Or(post["_encoding"].Str, post["encoding"].Str))
	got, badResponse := decodeText(content["text"].Str, content["encoding"].Str)
	if err := cmp.Or(badTime, badStatus, badRequest, badResponse); err != nil {
		return err
	}
	if len(got) == 0 {
		for _, e := range entry["_eventSourceMessages"].Array() {
			got = append(got, sseEvent(e.Get("data").Str)...)
		}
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
		h.id = im.entryID(h, string(sent), string(got))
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
		x.Response(&wire.Response{Time: first, Status: status, Header: harHeader(response["headers"], content["mimeType"].Str)})
		if len(got) > 0 {
			x.ResponseBody(got)
		}
		replayMessages(x, entry["_webSocketMessages"], began)
	}
	if status == 0 || response["_error"].Str != "" {
		err = wire.ErrCut
	}
	x.End(ended, err)
	return nil
}

// entryID tells calls apart by their content, since a HAR gives them no ids, and
// identical calls of one instant by their order.
func (im *importer) entryID(h *requestHead, request, response string) string {
	const maxTwins = 4096
	if !h.Time.Equal(im.instant) || len(im.duplicates) > maxTwins {
		im.instant = h.Time
		clear(im.duplicates)
	}
	sum := digest(h.Method, h.Target, request, response)
	im.duplicates[sum]++
	return deriveID(h.Time, digest(string(sum[:]), h.Time.UTC().Format(timeLayout), strconv.Itoa(im.duplicates[sum])))
}

func replayMessages(x wire.Exchange, messages gjson.Result, at time.Time) {
	for _, m := range messages.Array() {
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
		}
	}
}
