package tun

import (
	"context"
	"io"
	"net"
	"net/netip"
	"slices"
	"sync"
	"sync/atomic"
	"syscall"
	"time"

	"github.com/hmeter/hmeter/internal/capture"
	"github.com/hmeter/hmeter/internal/capture/divert"
	"github.com/hmeter/hmeter/internal/capture/packet"
)

const (
	udpIdle     = 2 * time.Minute
	maxUDPFlows = 1024
)

// passthrough passes on what a route brings to the device although it is not for
// a target: other TCP ports, UDP and ping. Only macOS needs it.
type passthrough struct {
	dev      *device
	bypass   func(fd int, dst netip.Addr) error // takes a socket past the routes
	listener *capture.Loopback
	targets  atomic.Pointer[[]netip.AddrPort] // in order

	ctx     context.Context // ends every relay
	cancel  func()
	running sync.WaitGroup

	mu  sync.Mutex // guards udp
	udp map[ends]net.Conn
}

func startPassthrough(dev *device, bypass func(int, netip.Addr) error) (*passthrough, error) {
	listener, err := dev.listen()
	if err != nil {
		return nil, err
	}
	pt := &passthrough{dev: dev, bypass: bypass, listener: listener, udp: map[ends]net.Conn{}}
	pt.targets.Store(new([]netip.AddrPort))
	pt.ctx, pt.cancel = context.WithCancel(context.Background())
	listener.Serve(func(c *capture.Conn) bool {
		var err error
		c.Src, c.Dst, err = dev.nat.origin(c.Src, true)
		return err == nil
	})
	pt.running.Go(func() {
		for {
			conn, err := listener.Accept()
			if err != nil {
				return
			}
			pt.running.Go(func() { pt.splice(conn.(*capture.Conn)) })
		}
	})
	return pt, nil
}

func (pt *passthrough) isTarget(dst netip.AddrPort) bool {
	_, ok := slices.BinarySearchFunc(*pt.targets.Load(), dst, netip.AddrPort.Compare)
	return ok
}

func (pt *passthrough) dial(network, address string, dst netip.Addr) (net.Conn, error) {
	dialer := net.Dialer{Control: func(_, _ string, raw syscall.RawConn) error {
		return divert.Control(raw, func(fd int) error { return pt.bypass(fd, dst) })
	}}
	return dialer.DialContext(pt.ctx, network, address)
}

func (pt *passthrough) splice(c *capture.Conn) {
	conn, err := pt.dial("tcp", c.Dst.String(), c.Dst.Addr())
	if err != nil {
		capture.Reset(c.TCPConn)
		return
	}
	client, server := c.TCPConn, conn.(*net.TCPConn)
	defer client.Close()
	defer server.Close()
	cut := func() {
		capture.Reset(client)
		capture.Reset(server)
	}
	defer context.AfterFunc(pt.ctx, cut)()
	copyAll := func(to, from *net.TCPConn) {
		if _, err := io.Copy(to, from); err != nil || to.CloseWrite() != nil {
			cut()
		}
	}
	var sending sync.WaitGroup
	sending.Go(func() { copyAll(server, client) })
	copyAll(client, server)
	sending.Wait()
}

// forward sends on a packet that is not TCP. Like a router, it may drop it.
func (pt *passthrough) forward(p *packet.Packet) {
	const echo4, echo6 = 8, 128
	switch {
	case !p.Dst.Addr().IsGlobalUnicast():
	case p.Protocol == packet.UDP:
		if conn := pt.udpFlow(ends{p.Src, p.Dst}); conn != nil {
			_ = conn.SetDeadline(time.Now().Add(udpIdle))
			_, _ = conn.Write(p.Payload)
		}
	case p.Protocol == packet.ICMP4 && p.Payload[0] == echo4:
		pt.ping("ip4:1", p)
	case p.Protocol == packet.ICMP6 && p.Payload[0] == echo6:
		pt.ping("ip6:58", p)
	}
}

// ping needs no way back, since ICMP sockets see every reply to the machine.
func (pt *passthrough) ping(network string, p *packet.Packet) {
	if conn, err := pt.dial(network, p.Dst.Addr().String(), p.Dst.Addr()); err == nil {
		_, _ = conn.Write(p.Payload)
		conn.Close()
	}
}

func (pt *passthrough) udpFlow(e ends) net.Conn {
	pt.mu.Lock()
	defer pt.mu.Unlock()
	if conn, ok := pt.udp[e]; ok || len(pt.udp) >= maxUDPFlows {
		return conn
	}
	conn, err := pt.dial("udp", e.dst.String(), e.dst.Addr())
	if err != nil {
		return nil
	}
	pt.udp[e] = conn
	pt.running.Go(func() {
		defer conn.Close()
		defer context.AfterFunc(pt.ctx, func() { conn.Close() })()
		for buf := make([]byte, utunMTU); ; {
			n, err := conn.Read(buf)
			if err != nil {
				break
			}
			_ = conn.SetDeadline(time.Now().Add(udpIdle))
			_, _ = pt.dev.tun.Write([][]byte{packet.AppendUDP(make([]byte, headroom), e.dst, e.src, buf[:n])}, headroom)
		}
		pt.mu.Lock()
		defer pt.mu.Unlock()
		delete(pt.udp, e)
	})
	return conn
}

// close is for when forward is no longer called.
func (pt *passthrough) close() error {
	pt.cancel()
	err := pt.listener.Close()
	pt.running.Wait()
	return err
}
