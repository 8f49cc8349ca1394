package wire

import (
	"bytes"
	"fmt"
	"slices"
	"strings"
	"time"
)

type h1State uint8

const (
	inHead h1State = iota
	inFixedLength
	inChunked
	untilClose
)

// maxKeptBuffer is the largest head buffer that a connection keeps for its next head.
const maxKeptBuffer = 8 << 10

// http1 reads HTTP/1.0 and HTTP/1.1.
type http1 struct {
	conn    *Conn
	sides   [2]h1Side
	pending []*exchange // awaiting the end of their responses, oldest first
	seen    bool        // a request has been read, so the protocol is known
	// bodyOptional is set when a request that asked for 100 Continue was answered
	// before its body began. The client may then send the body, or move on.
	bodyOptional bool
	lastRequest  bool // the client wants the connection closed after its latest request
}

type h1Side struct {
	state   h1State
	head    []byte
	line    int       // where the last line of head starts
	started time.Time // of head

	x           *exchange // whose body is being read
	left        int64     // of a fixed-length body
	chunks      chunks
	bodyStarted bool // some of the body has come
}

func (h *http1) idle() bool {
	client := &h.sides[Client]
	return len(h.pending) == 0 && client.state == inHead && len(client.head) == 0
}

// step reads from the start of p, and returns the rest.
func (h *http1) step(from Side, p []byte) ([]byte, error) {
	s := &h.sides[from]
	if from == Client && h.bodyOptional {
		h.bodyOptional = false
		if startsRequest(p) {
			s.state, s.x = inHead, nil
		}
	}
	if s.state == inHead {
		return h.readHead(from, p)
	}
	s.bodyStarted = true
	data, rest, over := p, []byte(nil), false
	switch s.state {
	case inFixedLength:
		n := min(int64(len(p)), s.left)
		s.left -= n
		data, rest, over = p[:n], p[n:], s.left == 0
	case inChunked:
		var err error
		if data, rest, over, err = s.chunks.next(p); err != nil {
			return nil, err
		}
	}
	s.x.write(from, h.conn.now, data)
	if over {
		h.endBody(from)
	}
	return rest, nil
}

func (h *http1) readHead(from Side, p []byte) ([]byte, error) {
	s := &h.sides[from]
	if len(s.head) == 0 {
		// Empty lines between messages are allowed.
		p = bytes.TrimLeft(p, "\r\n")
		if len(p) == 0 {
			return nil, nil
		}
		s.started = h.conn.now
	}
	for len(p) > 0 {
		n := bytes.IndexByte(p, '\n') + 1
		whole := n > 0
		if !whole {
			n = len(p)
		}
		s.head = append(s.head, p[:min(n, MaxHead+1-len(s.head))]...)
		p = p[n:]
		if s.line == 0 && !mayStart(from, s.head) {
			return nil, h.badStart()
		}
		if len(s.head) > MaxHead {
			return nil, errHeadSize
		}
		if !whole {
			break
		}
		line := s.head[s.line:]
		if string(line) == "\r\n" || string(line) == "\n" {
			return p, h.endHead(from)
		}
		// A line protocol that is not HTTP may never send an empty line.
		if s.line == 0 && !bytes.Contains(line, []byte("HTTP/")) {
			return nil, h.badStart()
		}
		s.line = len(s.head)
	}
	return nil, nil
}

func (h *http1) badStart() error {
	if h.seen {
		return malformed("a message does not start as HTTP/1 does")
	}
	return errNotHTTP
}

func (h *http1) endHead(from Side) error {
	s := &h.sides[from]
	first, header, err := parseHead(s.head)
	s.head, s.line = s.head[:0], 0
	if cap(s.head) > maxKeptBuffer {
		s.head = nil
	}
	switch {
	case err != nil:
		return err
	case from == Client:
		return h.request(first, header)
	}
	return h.response(first, header)
}

func (h *http1) request(line string, header Header) error {
	if line == prefaceLine && len(header) == 0 && len(h.pending) == 0 {
		h.conn.startHTTP2(Client)
		return nil
	}
	method, target, ok := parseRequestLine(line)
	switch {
	case !ok || h.conn.inHTTP2[Server]:
		return h.badStart()
	case len(h.pending) == MaxOpen:
		return errOpen
	}
	h.seen, h.lastRequest = true, header.hasToken("connection", "close") || strings.HasSuffix(line, "/1.0")
	x := h.conn.begin(&Request{
		Time: h.sides[Client].started, Proto: "HTTP/1.1", Method: method, Host: header.Get("host"),
		Target: target, Header: header, WebSocket: header.hasToken("upgrade", "websocket"),
	})
	h.pending = append(h.pending, x)
	return h.startBody(Client, x, header)
}

func (h *http1) response(line string, header Header) error {
	status, ok := parseStatusLine(line)
	if !ok {
		return h.badStart()
	}
	if status < 200 && status != 101 {
		return nil
	}
	if len(h.pending) == 0 {
		if status < 400 {
			return malformed("a response answers no request")
		}
		// A server may say 408 to an idle connection, or 400 to half a head, and hang up.
		h.sides[Server].state, h.sides[Server].x = untilClose, &exchange{}
		return nil
	}
	x := h.pending[0]
	if status == 101 && header.hasToken("upgrade", "h2c") {
		h.pending = slices.Delete(h.pending, 0, 1)
		h.conn.startHTTP2(Server)
		h.conn.h2.streams[1], h.conn.h2.lastID = x, 1
		return nil
	}
	x.respond(&Response{Time: h.sides[Server].started, Status: status, Header: header})
	if c := &h.sides[Client]; c.x == x && !c.bodyStarted && x.request.Header.hasToken("expect", "100-continue") {
		h.bodyOptional = true
	}
	switch {
	case status == 101 && header.hasToken("upgrade", "websocket"):
		h.pending = slices.Delete(h.pending, 0, 1)
		x.socket = newSocket(x.to)
		h.conn.upgraded = x
		return nil
	case status == 101 || x.request.Method == "CONNECT" && status < 300:
		x.finish(Server, h.conn.now)
		return fmt.Errorf("%w: the connection became a tunnel", ErrProtocol)
	case !hasBody(x.request.Method, status):
		h.sides[Server].x = x
		h.endBody(Server)
		return nil
	}
	return h.startBody(Server, x, header)
}

func hasBody(method string, status int) bool {
	return method != "HEAD" && status != 204 && status != 304
}

// startBody finds how a body is framed, by section 6.3 of RFC 9112.
func (h *http1) startBody(from Side, x *exchange, header Header) error {
	s := &h.sides[from]
	s.x, s.bodyStarted = x, false
	if header.hasToken("transfer-encoding", "chunked") {
		s.state, s.chunks = inChunked, chunks{}
		return nil
	}
	n, ok := header.contentLength()
	switch {
	case !ok:
		return malformed("bad Content-Length")
	case n > 0:
		s.state, s.left = inFixedLength, n
	case n < 0 && from == Server:
		s.state = untilClose
	default:
		h.endBody(from)
	}
	return nil
}

func (h *http1) endBody(from Side) {
	s := &h.sides[from]
	x := s.x
	s.state, s.x = inHead, nil
	x.finish(from, h.conn.now)
	if from == Server && len(h.pending) > 0 && h.pending[0] == x {
		h.pending = slices.Delete(h.pending, 0, 1)
	}
}

func (h *http1) serverEOF() {
	if h.sides[Server].state == untilClose {
		h.endBody(Server)
	}
}
