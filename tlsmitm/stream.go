package tlsmitm

import (
	"context"
	"crypto/tls"
	"net"
	"sync/atomic"
)

// A Stream is the plaintext of one side of a connection.
type Stream struct {
	net.Conn // secure if there is one, else socket
	socket   *socket
	secure   *tls.Conn
	sending  atomic.Bool
	ended    atomic.Bool // a relay has read all of it
}

// Plain returns a stream of conn's own bytes, after those that were read already.
func Plain(conn *net.TCPConn, read []byte) *Stream {
	s := newSocket(conn, read)
	return &Stream{Conn: s, socket: s}
}

func (s *Stream) handshake(ctx context.Context, secure *tls.Conn) error {
	s.Conn, s.secure = secure, secure
	return secure.HandshakeContext(ctx)
}

// Protocol returns what ALPN chose, or "".
func (s *Stream) Protocol() string {
	if s.secure == nil {
		return ""
	}
	return s.secure.ConnectionState().NegotiatedProtocol
}

// Sending reports whether a relay has bytes for this stream that its observer
// may have seen, and that it has not written yet.
func (s *Stream) Sending() bool { return s.sending.Load() }

// Send writes p with one system call, however many records it takes. Calls must not overlap.
func (s *Stream) Send(p []byte) error {
	if s.secure == nil || len(p) <= maxRecord {
		_, err := s.Write(p)
		return err
	}
	s.socket.cork()
	_, err := s.Write(p)
	if errFlush := s.socket.uncork(); err == nil {
		err = errFlush
	}
	return err
}

const maxRecord = 16 << 10
