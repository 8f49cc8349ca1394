package trace

import (
	"cmp"
	"errors"
	"slices"
	"strings"
	"time"

	"github.com/tidwall/gjson"

	"github.com/hmeter/hmeter/internal/wire"
)

// maxHeld bounds what the calls that await their responses may hold. Past it, the
// oldest is taken to have had none.
const (
	maxHeld = 64 << 20
	minHeld = 256
	// maxSample is the most that the meter keeps of a body, in case it has to estimate.
	maxSample = 256 << 10
)

// An openCall is a request of a trace whose response has not ended.
type openCall struct {
	key      string
	x        wire.Exchange // nil if the call is skipped
	began    time.Time
	last     time.Time
	held     int
	room     int // how much more of the response will be held
	socket   bool
	messages gjson.Result // a WebSocket's, to be sent once it is accepted
	answered bool
	over     bool
}

func cciHeader(v gjson.Result) wire.Header {
	var h headerBuilder
	for name, value := range v.ForEach {
		if !h.add(name.Str, value.String()) {
			break
		}
	}
	return h.fields
}

func cciBytes(o object, h wire.Header) ([]byte, error) {
	body, err := decodeText(o["body"].String(), o["body_encoding"].Str)
	if err != nil {
		return nil, err
	}
	return unpack(h, body)
}

// cciHead copies what it keeps, so as not to keep the whole line.
func cciHead(o object, key string) (*requestHead, error) {
	began, err := parseTime(o["timestamp"])
	if err != nil {
		return nil, err
	}
	if key == "" {
		return nil, errors.New("it has no id")
	}
	h := &requestHead{record: o["hmeter"], Request: wire.Request{
		Time: began, Proto: "HTTP/1.1", Method: strings.Clone(o["method"].Str), Target: strings.Clone(o["url"].Str), Header: cciHeader(o["headers"]),
	}}
	// The file's id may be as weak as "1", so it is not used as it is.
	h.id = deriveID(began, digest(key, began.UTC().Format(timeLayout), h.Target))
	return h, nil
}

func (im *importer) readCCI(o object) error {
	kind := o["type"].Str
	if kind == "request" {
		return im.readRequest(o)
	}
	if kind != "response" && kind != "response_chunk" && kind != "response_meta" {
		if strings.HasPrefix(kind, "_") { // the inspector's internal metadata
			return nil
		}
		return errors.New("its type is not request, response, response_chunk or response_meta")
	}
	key := o["request_id"].String()
	c := im.open[key]
	if c == nil {
		if kind == "response_chunk" { // report the stream once, not each chunk
			im.await(&openCall{key: strings.Clone(key), held: minHeld + len(key)})
		}
		return errors.New("it answers no request that is open")
	}
	if at, err := parseTime(o["timestamp"]); err == nil {
		c.last = at
	}
	if c.x != nil {
		if err := im.answer(c, kind, o); err != nil {
			return err
		}
	}
	if kind != "response_chunk" {
		if latency := cmp.Or(o["latency_ms"].Raw, o["total_latency_ms"].Raw); latency != "" {
			c.last = addMillis(c.began, gjson.Parse(latency))
		}
		im.end(c, nil)
	}
	im.abandon(maxHeld)
	return nil
}

func (im *importer) readRequest(o object) error {
	key := strings.Clone(o["id"].String())
	h, err := cciHead(o, key)
	if err != nil {
		return err
	}
	body, err := cciBytes(o, h.Header)
	if err != nil {
		return err
	}
	if earlier := im.open[key]; earlier != nil {
		im.end(earlier, wire.ErrCut)
	}
	h.bare = len(h.Header) == 0 && len(body) == 0
	x, err := im.begin(h)
	h.record = gjson.Result{}
	// A rejected request stays open, so that its later lines are skipped without errors.
	c := &openCall{key: key, x: x, began: h.Time, last: h.Time, held: minHeld + len(key), socket: h.WebSocket}
	if x != nil {
		c.held += 4<<10 + headSize(h.Header, h.Target) + min(len(body), maxSample)
		c.room = maxSample
		if im.mayRecord() {
			c.room += im.Config.Record.BodyLimit()
		}
		if c.socket {
			c.messages, c.held, body = gjson.Parse(strings.Clone(o["body"].Raw)), c.held+len(body), nil
		}
		sendRequest(x, body)
	}
	im.await(c)
	return err
}

func (im *importer) mayRecord() bool {
	return !im.DryRun && (im.Record || len(im.Config.Record.Projects) > 0)
}

func (im *importer) await(c *openCall) {
	im.abandon(maxHeld - c.held)
	im.open[c.key], im.order, im.held = c, append(im.order, c), im.held+c.held
}

func (im *importer) answer(c *openCall, kind string, o object) error {
	header := cciHeader(o["headers"])
	body, err := cciBytes(o, header)
	if err := cmp.Or(checkHead(header), err); err != nil {
		return err
	}
	held := len(o["content"].Raw) + len(body)
	if !im.mayRecord() {
		held /= 8 // the meter samples only the text, which is a small part of an event
	}
	held = min(c.room, held+1)
	c.room -= held
	if !c.answered {
		held += headSize(header)
	}
	c.held, im.held = c.held+held, im.held+held
	if !c.answered {
		status, err := parseStatus(o["status_code"])
		if err != nil {
			return err
		}
		if kind != "response" && !c.socket {
			header = append(header, wire.Field{Name: "content-type", Value: "text/event-stream"})
		}
		c.x.Response(&wire.Response{Time: c.last, Status: status, Header: header})
		c.answered, c.socket = true, c.socket && status < 300
		for m := range elements(c.messages) {
			if c.socket {
				c.x.Message(wire.Client, c.began, []byte(chunkData(m)), true)
				im.settle()
			}
		}
	}
	switch {
	case kind == "response_chunk" && c.socket:
		c.x.Message(wire.Server, c.last, []byte(chunkData(o["content"])), true)
	case kind == "response_chunk":
		c.x.ResponseBody(appendEvent(nil, chunkData(o["content"])))
	case len(body) > 0:
		c.x.ResponseBody(body)
	}
	return nil
}

// chunkData undoes chunkContent.
func chunkData(content gjson.Result) string {
	for key, value := range content.ForEach {
		if key.Str == "done" && value.Bool() {
			return doneEvent
		}
		if key.Str == "raw" {
			return value.String()
		}
		break
	}
	return content.String()
}

func (im *importer) end(c *openCall, err error) {
	delete(im.open, c.key)
	im.held -= c.held
	if c.x != nil {
		c.x.End(c.last, err)
	}
	*c = openCall{over: true}
	if len(im.order) > 2*len(im.open)+64 {
		im.order = slices.DeleteFunc(im.order, func(c *openCall) bool { return c.over })
	}
}

// abandon ends the oldest open calls as cut, until the rest hold no more than some bytes.
func (im *importer) abandon(keep int) {
	for im.held > keep && len(im.order) > 0 {
		c := im.order[0]
		im.order = im.order[1:]
		if !c.over {
			im.end(c, wire.ErrCut)
			im.settle()
		}
	}
}

// readMerged reads a line that has an answer's text but not its usage.
func (im *importer) readMerged(o object) error {
	h, badHead := cciHead(o, o["request_id"].String())
	status, badStatus := parseStatus(o["response_status"])
	if err := cmp.Or(badHead, badStatus); err != nil {
		return err
	}
	body := o["request_body"].String()
	h.bare = body == ""
	x, err := im.begin(h)
	if x == nil {
		return err
	}
	sendRequest(x, []byte(body))
	ended := addMillis(h.Time, o["total_latency_ms"])
	if status == 0 {
		x.End(ended, wire.ErrCut)
		return nil
	}
	x.Response(&wire.Response{Time: ended, Status: status, Header: wire.Header{{Name: "content-type", Value: "text/plain"}}})
	if text := o["response_text"].Str; text != "" && h.record.IsObject() { // the meter would read a model's words as usage
		x.ResponseBody([]byte(text))
	}
	x.End(ended, nil)
	return nil
}
