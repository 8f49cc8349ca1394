// Package capturetest is a backend that needs no root. It diverts only the
// connections that a test makes through it, and touches nothing but loopback.
package capturetest

import (
	"context"
	"fmt"
	"net"
	"net/netip"
	"os"
	"os/exec"
	"slices"
	"sync"
	"testing"

	"github.com/hmeter/hmeter/internal/capture"
)

// A Backend is a [capture.Backend].
type Backend struct {
	server string
	conns  chan *capture.Conn
	closed context.Context
	close  context.CancelFunc

	mu      sync.Mutex // guards the rest
	targets []netip.AddrPort
	broken  error
}

// New returns a backend for which every destination is the server at that loopback address.
func New(server string) *Backend {
	b := &Backend{server: server, conns: make(chan *capture.Conn)}
	b.closed, b.close = context.WithCancel(context.Background())
	return b
}

// Connect is the connect of a process, which fails unless dst is diverted.
func (b *Backend) Connect(pid int, dst netip.AddrPort) (*net.TCPConn, error) {
	if !b.Diverts(dst) {
		return nil, fmt.Errorf("%s is not diverted", dst)
	}
	near, far, err := capture.Pipe()
	if err != nil {
		return nil, err
	}
	client := capture.Client{PID: pid, UID: os.Getuid(), GID: os.Getgid()}
	select {
	case b.conns <- &capture.Conn{TCPConn: far, Src: capture.AddrPort(near.LocalAddr()), Dst: dst, Client: client}:
	case <-b.closed.Done():
		far.Close()
	}
	return near, nil
}

// Diverts reports whether dst is among the targets.
func (b *Backend) Diverts(dst netip.AddrPort) bool {
	b.mu.Lock()
	defer b.mu.Unlock()
	return slices.Contains(b.targets, dst)
}

// Break ends diversion, as if another program had, and makes Check return err.
func (b *Backend) Break(err error) {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.broken, b.targets = err, nil
}

// Closed reports whether Close has been called.
func (b *Backend) Closed() bool { return b.closed.Err() != nil }

func (b *Backend) Accept() (net.Conn, error) {
	select {
	case c := <-b.conns:
		return c, nil
	case <-b.closed.Done():
		return nil, net.ErrClosed
	}
}

func (b *Backend) SetTargets(targets []netip.AddrPort) error {
	b.mu.Lock()
	defer b.mu.Unlock()
	if b.broken == nil {
		b.targets = targets
	}
	return nil
}

func (b *Backend) Dial(ctx context.Context, _ netip.AddrPort, _ *capture.Conn) (*net.TCPConn, error) {
	return capture.Dial(ctx, netip.MustParseAddrPort(b.server), capture.Client{UID: -1}, nil)
}

func (b *Backend) Check() error {
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.broken
}

func (b *Backend) Release() error { b.Break(net.ErrClosed); return nil }
func (b *Backend) Close() error   { b.close(); return nil }
func (b *Backend) Addr() net.Addr { return &net.TCPAddr{} }

// Process starts a process that waits in dir until the test ends, to stand for a
// client, and returns its id.
func Process(t *testing.T, dir string) int {
	t.Helper()
	cmd := exec.CommandContext(t.Context(), "sleep", "3600")
	cmd.Dir, cmd.Env = dir, []string{}
	if err := cmd.Start(); err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = cmd.Wait() }) // it is killed
	return cmd.Process.Pid
}
