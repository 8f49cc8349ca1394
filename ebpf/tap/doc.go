// Package tap reads the TLS plaintext of single processes by uprobes, for
// clients that would not accept another certificate. It knows OpenSSL and its
// relatives, and Go's crypto/tls, by their symbols.
//
// The caller holds a connection's ClientHello, calls [Tap.Read], and then lets
// the connection through untouched. The probes recognise that connection by
// the hello's random or by its ports, and copy no other. [Tap.Join] adds the
// connections that a process already has open.
//
// A probe only reads. There are no uretprobes, which rewrite the stack and make
// the process call the kernel past its seccomp filter: each RET instruction is
// found by decoding, and probed where it stands.
//
// What the bytes mean is left to the [Sink].
package tap

import (
	"errors"
	"net/netip"
	"time"

	"github.com/hmeter/hmeter/internal/wire"
)

//go:generate sh -c "go tool bpf2go -tags linux -target amd64,arm64 -type event -type op -type kind -type token -type pace bpf tap.c -- -O2 -Wall -Werror -I/usr/include/$(uname -m)-linux-gnu"

// A Conn is a TLS connection whose hello has not reached the server yet.
type Conn struct {
	PID      int
	Src, Dst netip.AddrPort // its ends, as the client knows them
	Hello    []byte         // the first TLS records
	Host     string         // the server name in the hello
}

// A Sink receives the plaintext of one connection. One goroutine calls all the
// sinks of a Tap, so they must not block.
type Sink interface {
	// Data delivers the next bytes of one side. They are valid during the call.
	Data(from wire.Side, at time.Time, p []byte)
	// End follows the last Data. Its error is nil if the connection was closed.
	End(at time.Time, err error)
	// Missed says that some of the connection went unread, with ErrLost or
	// ErrUnseen. It is called at most once, before or after End.
	Missed(error)
}

// Why a process cannot be tapped. Where the system is to blame, the error is
// errors.ErrUnsupported.
var (
	ErrNoSymbols   = errors.New("its TLS code has no symbols that the tap knows")
	ErrNeedsAttach = errors.New("it is a Go program, which is tapped only on request")
	ErrUnverified  = errors.New("its TLS code is laid out in a way that the tap cannot verify")
)

// Why a connection was not read to its end.
var (
	ErrLost    = errors.New("the tap lost some of the plaintext")
	ErrUnseen  = errors.New("it sent plaintext by code that the tap does not read")
	ErrStopped = errors.New("the tap was removed")
)

// The libraries that Join reports.
const (
	OpenSSL = "OpenSSL"
	GoTLS   = "Go's crypto/tls"
)
