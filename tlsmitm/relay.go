package tlsmitm

import (
	"errors"
	"io"
	"net"
	"os"
	"sync"
	"syscall"
	"time"
)

// An Observer sees a relayed connection. Each direction calls from its own goroutine.
type Observer interface {
	// Data shows bytes just before they are sent on, so a request is always
	// seen before its answer. It must neither change nor keep p.
	Data(fromClient bool, p []byte)
	// End says that this side has no more to send.
	End(fromClient bool)
}

// Relay copies each stream to the other as the bytes come, with no deadline. An
// end, a half-close or a reset of one side is passed to the other as it was.
//
// It returns when both directions have ended, or when the caller closes both
// connections, and closes them itself. The error is why it broke, if it did.
func Relay(client, server *Stream, o Observer) error {
	return RelayBy(client, server, observed{o, client, server})
}

// A Forwarder does the sending of a relay. Each direction calls from its own goroutine.
type Forwarder interface {
	// Forward takes one side's next bytes, which it must neither change nor keep, and
	// passes them on with [Stream.Send]. An error ends that direction.
	Forward(fromClient bool, p []byte) error
	// End says that this side has no more to send.
	End(fromClient bool)
	// Failed says that TLS itself has failed with this side, as opposed to the
	// network. It is called before the other side is reset.
	Failed(client bool, err error)
}

type observed struct {
	Observer
	client, server *Stream
}

func (o observed) Forward(fromClient bool, p []byte) error {
	o.Data(fromClient, p)
	if fromClient {
		return o.server.Send(p)
	}
	return o.client.Send(p)
}

func (observed) Failed(bool, error) {}

// RelayBy is like [Relay], but leaves it to o what is sent on.
func RelayBy(client, server *Stream, o Forwarder) error {
	client.socket.relayed, server.socket.relayed = true, true
	var toServer sync.WaitGroup
	var errClient error
	toServer.Go(func() { errClient = pump(server, client, true, o) })
	errServer := pump(client, server, false, o)
	toServer.Wait()
	client.socket.Close()
	server.socket.Close()
	return errors.Join(errClient, errServer)
}

// lingerTimeout is how long one direction of a relay may go on after the other has
// failed, to deliver what was sent before the failure.
const lingerTimeout = 5 * time.Second

func pump(dst, src *Stream, fromClient bool, o Forwarder) error {
	for {
		buf := buffers.Get().(*buffer)
		n, errRead := drain(src, buf[:chunk])
		var errWrite error
		if n > 0 {
			dst.sending.Store(true)
			errWrite = o.Forward(fromClient, buf[:n])
			dst.sending.Store(false)
		}
		buffers.Put(buf)
		if errWrite != nil {
			// dst may have said why before it left, as with a 413 during an
			// upload. The other direction delivers that, and then ends too.
			_ = src.socket.tcp.SetWriteDeadline(time.Now().Add(lingerTimeout))
			return errWrite
		}
		if errors.Is(errRead, errDrained) {
			errRead = src.socket.fill()
		}
		if errRead != nil {
			src.ended.Store(true)
		}
		switch {
		case errRead == nil:
		case errors.Is(errRead, io.EOF):
			o.End(fromClient)
			return passEnd(dst, src)
		case errors.Is(errRead, io.ErrUnexpectedEOF): // a FIN inside a record
			_ = dst.socket.tcp.CloseWrite()
			return errRead
		default:
			// OpenSSL answers an end without close_notify with an alert.
			if !fromNetwork(errRead) && !dst.ended.Load() {
				o.Failed(fromClient, errRead)
			}
			reset(dst, src)
			return errRead
		}
	}
}

func fromNetwork(err error) bool {
	_, errno := errors.AsType[syscall.Errno](err)
	return errno || errors.Is(err, net.ErrClosed) || errors.Is(err, os.ErrDeadlineExceeded)
}

// drain reads what has arrived, and never waits.
func drain(src *Stream, p []byte) (n int, err error) {
	for n < len(p) && err == nil {
		var more int
		more, err = src.Read(p[n:])
		n += more
	}
	return n, err
}

// passEnd sends close_notify if src did, and FIN when src does. A peer that
// tells a cut from an end by close_notify can then still do so. If dst has left
// meanwhile, the other direction finds out.
func passEnd(dst, src *Stream) error {
	if !src.socket.ended && dst.secure != nil {
		_ = dst.secure.CloseWrite()
	}
	for !src.socket.ended {
		src.socket.release()
		if src.socket.fill() != nil {
			// It said that it was done, so what it sent must still arrive. Only
			// the other direction is ended.
			_ = dst.socket.tcp.SetReadDeadline(time.Now().Add(lingerTimeout))
			break
		}
	}
	_ = dst.socket.tcp.CloseWrite()
	return nil
}

func reset(streams ...*Stream) {
	for _, s := range streams {
		_ = s.socket.tcp.SetLinger(0) // fails only if it is closed already
		s.socket.Close()
	}
}
