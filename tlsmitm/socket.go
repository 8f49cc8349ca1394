package tlsmitm

import (
	"cmp"
	"errors"
	"io"
	"net"
	"os"
	"sync"
	"syscall"
	"time"
)

// A chunk is as much as the relay moves at once. A buffer has room for that
// much plaintext with its records' overhead.
const chunk = 128 << 10

type buffer [chunk + 1024]byte

var buffers = sync.Pool{New: func() any { return new(buffer) }}

// errDrained is what a socket in the relay gives in place of waiting. crypto/tls
// keeps its state when an error is temporary.
var errDrained error = drained{}

type drained struct{}

func (drained) Error() string   { return "nothing more has arrived" }
func (drained) Timeout() bool   { return true }
func (drained) Temporary() bool { return true }

// A socket lets the relay take all that has arrived without waiting for more,
// and holds a buffer only while there are bytes in it.
type socket struct {
	net.Conn
	tcp *net.TCPConn
	raw syscall.RawConn

	// These belong to the goroutine that reads.
	relayed bool // Read does not wait; fill does
	unread  []byte
	in      *buffer // the memory behind unread, if it is the pool's
	ended   bool    // the peer's FIN has been read
	readErr error
	tryRead func(fd uintptr) bool // made once, since a closure would cost an allocation per read

	// crypto/tls also writes as it reads, to answer a key update.
	writeMu  sync.Mutex
	out      *buffer // not nil while corked
	corked   []byte
	unsent   []byte
	writeErr error
	tryWrite func(fd uintptr) bool
}

func newSocket(conn *net.TCPConn, read []byte) *socket {
	raw, _ := conn.SyscallConn() // fails only for a nil conn
	s := &socket{Conn: conn, tcp: conn, raw: raw, unread: read}
	s.tryRead, s.tryWrite = s.readOnce, s.writeAll
	return s
}

func (s *socket) Read(p []byte) (int, error) {
	switch {
	case len(s.unread) > 0:
		n := copy(p, s.unread)
		s.unread = s.unread[n:]
		if len(s.unread) == 0 {
			s.release()
		}
		return n, nil
	case !s.relayed:
		return s.tcp.Read(p)
	case s.ended:
		return 0, io.EOF
	}
	return 0, errDrained
}

func (s *socket) release() {
	if s.in != nil {
		buffers.Put(s.in)
	}
	s.in, s.unread = nil, nil
}

// fill waits until there is something for Read to return.
func (s *socket) fill() error {
	if err := s.raw.Read(s.tryRead); err != nil {
		return err
	}
	return s.readErr
}

func (s *socket) readOnce(fd uintptr) (done bool) {
	s.in = buffers.Get().(*buffer)
	n, err := syscall.Read(int(fd), s.in[:chunk])
	for errors.Is(err, syscall.EINTR) {
		n, err = syscall.Read(int(fd), s.in[:chunk])
	}
	if n > 0 {
		s.unread = s.in[:n]
		return true
	}
	s.release()
	if errors.Is(err, syscall.EAGAIN) {
		return false
	}
	s.ended, s.readErr = err == nil, os.NewSyscallError("read", err)
	return true
}

func (s *socket) Write(p []byte) (int, error) {
	s.writeMu.Lock()
	defer s.writeMu.Unlock()
	if s.out == nil {
		return s.write(p)
	}
	s.corked = append(s.corked, p...)
	return len(p), nil
}

func (s *socket) write(p []byte) (int, error) {
	s.unsent, s.writeErr = p, nil
	err := s.raw.Write(s.tryWrite)
	n := len(p) - len(s.unsent)
	s.unsent = nil
	return n, cmp.Or(err, s.writeErr)
}

func (s *socket) writeAll(fd uintptr) (done bool) {
	for len(s.unsent) > 0 {
		switch n, err := syscall.Write(int(fd), s.unsent); {
		case err == nil:
			s.unsent = s.unsent[n:]
		case errors.Is(err, syscall.EAGAIN):
			return false
		case !errors.Is(err, syscall.EINTR):
			s.writeErr = os.NewSyscallError("write", err)
			return true
		}
	}
	return true
}

func (s *socket) cork() {
	s.writeMu.Lock()
	defer s.writeMu.Unlock()
	s.out = buffers.Get().(*buffer)
	s.corked = s.out[:0]
}

func (s *socket) uncork() error {
	s.writeMu.Lock()
	defer s.writeMu.Unlock()
	_, err := s.write(s.corked)
	buffers.Put(s.out)
	s.out, s.corked = nil, nil
	return err
}

// SetWriteDeadline is ignored in the relay. crypto/tls allows close_notify five
// seconds, which would cut off a slow reader.
func (s *socket) SetWriteDeadline(t time.Time) error {
	if s.relayed {
		return nil
	}
	return s.tcp.SetWriteDeadline(t)
}
