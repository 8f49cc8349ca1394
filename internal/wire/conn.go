package wire

import (
	"fmt"
	"runtime"
	"time"
)

// A Conn reads one connection. It is not safe for concurrent use, and must be
// closed. Successive calls may come from different goroutines, but not from one
// that is locked to its thread: decoders are coroutines, which forbid that.
type Conn struct {
	handler Handler
	now     time.Time // of the bytes being read

	h1 http1
	h2 *http2
	// inHTTP2 is set for each side separately, since a server may send its settings before the
	// client's preface.
	inHTTP2 [2]bool
	// upgraded owns the connection once a WebSocket is accepted over HTTP/1.
	upgraded *exchange

	serverSpoke bool
	eof         [2]bool
	done        bool
}

// NewConn returns a reader for a connection that is seen from its first byte or,
// if it speaks HTTP/1, from the first byte of any request.
func NewConn(h Handler) *Conn {
	c := &Conn{handler: h}
	c.h1.conn = c
	return c
}

// Idle reports whether the connection is known to be between exchanges, so that
// closing it would cut none.
func (c *Conn) Idle() bool {
	return !c.done && c.upgraded == nil && c.h1.idle() && (c.h2 == nil || c.h2.idle())
}

// WebSocket reports whether an HTTP/1 connection has become a WebSocket.
func (c *Conn) WebSocket() bool { return c.upgraded != nil }

// Multiplexed reports whether the connection speaks HTTP/2.
func (c *Conn) Multiplexed() bool { return c.h2 != nil }

// Feed reads the next bytes that one side sent. It neither keeps nor changes p.
// A request's bytes must be fed before the bytes that answer them.
func (c *Conn) Feed(from Side, at time.Time, p []byte) {
	if c.done || c.eof[from] || len(p) == 0 {
		return
	}
	c.now = at
	defer c.recoverPanic()
	if from == Server && !c.serverSpoke {
		c.serverSpoke = true
		if p[0] == 0 { // the length of a SETTINGS frame
			c.startHTTP2(Server)
		}
	}
	for len(p) > 0 {
		var err error
		switch {
		case c.upgraded != nil:
			p, err = nil, c.upgraded.frames(from, at, p)
		case c.inHTTP2[from]:
			p, err = nil, c.h2.feed(from, p)
		default:
			p, err = c.h1.step(from, p)
		}
		if err != nil {
			c.fail(err)
			return
		}
	}
}

// EOF says that one side has ended its half of the connection in good order.
func (c *Conn) EOF(from Side, at time.Time) {
	if c.done || c.eof[from] {
		return
	}
	c.eof[from] = true
	if from == Client {
		return // answers may still come
	}
	c.now = at
	defer c.recoverPanic()
	c.h1.serverEOF()
	c.endAll(c.cut(nil))
}

// Close ends what is still open with an ErrCut that wraps err, which may be nil,
// and frees the decoders. Later calls do nothing.
func (c *Conn) Close(at time.Time, err error) {
	c.now = at
	c.done = true
	c.endAll(c.cut(err))
}

func (c *Conn) cut(cause error) error {
	err := ErrCut
	if c.eof[Client] {
		err = ErrCancelled
	}
	if cause != nil {
		return fmt.Errorf("%w: %w", err, cause)
	}
	return err
}

func (c *Conn) startHTTP2(from Side) {
	if c.h2 == nil {
		c.h2 = newHTTP2(c)
	}
	c.inHTTP2[from] = true
}

func (c *Conn) fail(err error) {
	if c.done {
		return
	}
	c.done = true
	c.endAll(err)
	c.handler.Unreadable(err)
}

// endAll ends every open exchange, oldest first.
func (c *Conn) endAll(err error) {
	open := c.h1.pending
	c.h1.pending = nil
	if c.upgraded != nil {
		open = append(open, c.upgraded)
	}
	if c.h2 != nil {
		open = append(open, c.h2.takeAll()...)
	}
	for _, x := range open {
		func() {
			// One exchange's panic must not leave the others open.
			defer c.recoverPanic()
			x.abort(c.now, err)
		}()
	}
}

// recoverPanic, when deferred, turns a panic into the failure of this connection alone.
func (c *Conn) recoverPanic() {
	switch v := recover().(type) {
	case nil:
	case runtime.Error:
		c.fail(fmt.Errorf("%w: %w", ErrPanic, v))
	default: // the value could hold traffic
		c.fail(fmt.Errorf("%w: panic with a %T", ErrPanic, v))
	}
}
