package recording

import (
	"strconv"
	"strings"
	"time"

	"github.com/hmeter/hmeter/internal/data/config"
	"github.com/hmeter/hmeter/internal/usage/mask"
	"github.com/hmeter/hmeter/internal/wire"
	"github.com/hmeter/hmeter/store"
)

// maxFrames bounds the WebSocket messages of one side of a call.
const maxFrames = 1 << 16

// A Recording is a wire.Exchange that collects a call's traffic.
type Recording struct {
	id      string
	began   time.Time
	url     string
	request *wire.Request
	config  *config.Record
	memory  *memory
	hand    func(*draft) // takes the draft's body too

	sides    [2]Message
	response *wire.Response
	handed   bool // the request has been

	// masker is made and used by whoever seals the drafts, in their order.
	masker *mask.Call
}

// A draft is a Message that is not masked yet.
type draft struct {
	Message
	recording *Recording
	side      wire.Side
}

// New returns a tape that passes each piece to put as soon as it is whole, or
// nil if the config excludes the request. Origin is the URL's scheme and host.
func New(cfg *config.Record, rec *store.Record, origin string, req *wire.Request, put func(Piece)) *Recording {
	m := newMemory(cfg)
	return newRecording(cfg, m, rec, origin, req, func(d *draft) {
		var p Piece
		d.seal(&p, codecZstd)
		m.free(d.Body)
		put(p)
	})
}

func newRecording(cfg *config.Record, m *memory, rec *store.Record, origin string, req *wire.Request, hand func(*draft)) *Recording {
	url := req.Target
	if !strings.Contains(url, "://") || strings.HasPrefix(url, "/") {
		url = origin + url
	}
	if !cfg.Admits(url) {
		return nil
	}
	return &Recording{id: rec.ID, url: url, request: req, config: cfg, memory: m, hand: hand, began: rec.Time}
}

func (t *Recording) add(side wire.Side, p []byte, expect int) {
	m := &t.sides[side]
	n := 0
	if m.Omitted == 0 && len(m.Frames) < maxFrames {
		limit := t.config.BodyLimit()
		if want := min(len(m.Body)+len(p), limit); want > cap(m.Body) {
			m.Body = t.memory.grow(m.Body, min(max(want, expect), limit))
		}
		n = min(len(p), min(cap(m.Body), limit)-len(m.Body))
		m.Body = append(m.Body, p[:n]...)
	}
	m.Omitted += int64(len(p) - n)
}

// RequestBody implements wire.Exchange.
func (t *Recording) RequestBody(p []byte) {
	expect := 0
	if t.sides[wire.Client].Body == nil {
		expect, _ = strconv.Atoi(t.request.Header.Get("content-length"))
	}
	// A length is only a promise, so little is set aside on its word.
	t.add(wire.Client, p, min(expect, 1<<20))
}

// RequestEnd implements wire.Exchange.
func (t *Recording) RequestEnd() {
	if !t.request.WebSocket {
		t.handOver(wire.Client)
	}
}

// Response implements wire.Exchange.
func (t *Recording) Response(r *wire.Response) { t.response = r }

// ResponseBody implements wire.Exchange.
func (t *Recording) ResponseBody(p []byte) { t.add(wire.Server, p, 0) }

// Message implements wire.Exchange.
func (t *Recording) Message(from wire.Side, at time.Time, p []byte, last bool) {
	t.add(from, p, 0)
	if !last {
		return
	}
	t.add(from, []byte("\n"), 0)
	if m := &t.sides[from]; m.Omitted == 0 {
		m.Frames = append(m.Frames, Frame{at.UTC(), len(m.Body)})
	}
}

// End implements wire.Exchange.
func (t *Recording) End(time.Time, error) {
	if !t.handed {
		t.handOver(wire.Client)
	}
	t.handOver(wire.Server)
}

func (t *Recording) handOver(side wire.Side) {
	m := t.sides[side]
	t.sides[side], t.handed = Message{}, true
	if r := t.request; side == wire.Client {
		m.Proto, m.Method, m.URL, m.Header = r.Proto, r.Method, t.url, r.Header
	} else if r := t.response; r != nil {
		m.Status, m.Header = r.Status, r.Header
	}
	t.hand(&draft{m, t, side})
}

// seal masks the draft and compresses it into p, whose buffers it reuses.
func (d *draft) seal(p *Piece, codec byte) {
	t := d.recording
	if t.masker == nil {
		t.masker = mask.NewCall(t.config.Mask, t.url, t.request.Header)
	}
	kind := d.Header.Get("content-type")
	d.Header = t.masker.Header(d.Header)
	d.Method, d.URL = mask.Text(d.Method), t.masker.URL(d.URL)
	if d.side == wire.Client && len(d.Frames) == 0 {
		t.masker.Request(kind, d.Body)
	} else {
		t.masker.Response(kind, d.Body)
	}
	*p = Piece{t.id, d.side, t.began, compress(p.Head, packHead(&d.Message), codecS2), compress(p.Body, d.Body, codec)}
}
