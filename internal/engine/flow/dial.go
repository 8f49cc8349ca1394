package flow

import (
	"cmp"
	"context"
	"errors"
	"net"
	"syscall"
	"time"

	"github.com/hmeter/hmeter/internal/capture"
	"github.com/hmeter/hmeter/internal/engine/caller"
	"github.com/hmeter/hmeter/internal/engine/proxy"
	"github.com/hmeter/hmeter/tlsmitm"
)

var errUnreachable = errors.New("the server cannot be reached")

// helloDelay is how long a silent client is waited for before the server is
// dialled too, in case it speaks first or hangs up.
const helloDelay = time.Second

// awaitHello sets f.hello. It waits for as long as the server would.
func (s *Server) awaitHello(f *flow) {
	ctx, heard := context.WithCancel(s.ctx)
	listened := make(chan struct{})
	listen := time.AfterFunc(helloDelay, func() {
		defer close(listened)
		if s.cfg.Interceptors.Mode(caller.Lookup(f.Client), "") == proxy.Offline {
			return
		}
		s.findLoop(f, &tlsmitm.Hello{})
		if server, err := s.open(ctx, f, &tlsmitm.Hello{}, ""); err == nil && f.adopt(server) {
			f.early = server
			awaitReadable(ctx, server)
		} else if f.Dst.Addr().Is6() { // the hello may yet name a host that has IPv4
			<-ctx.Done()
		}
		_ = f.SetReadDeadline(epoch) // ends the Peek
	})
	f.hello = tlsmitm.Peek(f.TCPConn)
	heard()
	if !listen.Stop() {
		<-listened
		_ = f.SetReadDeadline(time.Time{})
	}
}

// awaitReadable returns when conn has bytes, an end or an error to read, or ctx ends.
func awaitReadable(ctx context.Context, conn *net.TCPConn) {
	raw, _ := conn.SyscallConn() // fails only for a nil conn
	interrupted := make(chan struct{})
	stop := context.AfterFunc(ctx, func() {
		_ = conn.SetReadDeadline(epoch)
		close(interrupted)
	})
	_ = raw.Read(func(fd uintptr) bool {
		_, _, err := syscall.Recvfrom(int(fd), make([]byte, 1), syscall.MSG_PEEK)
		return !errors.Is(err, syscall.EAGAIN)
	})
	if !stop() {
		<-interrupted
		_ = conn.SetReadDeadline(time.Time{})
	}
}

// dial returns a new connection to the flow's server. If there is none to be
// had, it resets a client that has had no answer yet, which is as near as it gets
// to a failed connect.
func (s *Server) dial(f *flow) *net.TCPConn {
	if server := f.early; server != nil {
		f.early = nil
		return server
	}
	name := cmp.Or(f.hello.Name, f.target.Host)
	server, err := s.open(s.ctx, f, f.hello, name)
	// Descriptors come back as connections end, and new ones are going direct.
	for wait := time.Now().Add(handshakeLimit); outOfFiles(err) && time.Now().Before(wait); {
		s.CloseIdle()
		time.Sleep(100 * time.Millisecond)
		server, err = s.open(s.ctx, f, f.hello, name)
	}
	if err != nil || !f.adopt(server) {
		if !f.answered {
			f.answered = true
			capture.Reset(f.TCPConn)
		}
		return nil
	}
	return server
}

// open makes one connection to the server, which is watched for a loop and follows
// the client's time-outs. hello is what the client has sent so far.
func (s *Server) open(ctx context.Context, f *flow, hello *tlsmitm.Hello, name string) (*net.TCPConn, error) {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	defer f.timeouts.dialling(cancel)()
	server, err := f.dialer(ctx, f.Conn, name)
	if err == nil {
		s.dials.add(f, server, hello)
	}
	return server, err
}

func outOfFiles(err error) bool {
	return errors.Is(err, syscall.EMFILE) || errors.Is(err, syscall.ENFILE)
}
