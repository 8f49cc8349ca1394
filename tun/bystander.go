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

// bystanders passes on what a route brings to the device although it is not for
// a target: other TCP ports, UDP and ping. Only macOS needs it.
type bystanders struct {
	dev      *device
	leave    func(fd int, dst netip.Addr) error // takes a socket past the routes
	listener *capture.Loopback
	targets  atomic.Pointer[[]netip.AddrPort] // in order

	ctx     context.Context // ends every relay
	cancel  func()
	running sync.WaitGroup

	mu  sync.Mutex // guards udp
	udp map[ends]net.Conn
}

func startBystanders(dev *device, leave func(int, netip.Addr) error) (*bystanders, error) {
	listener, err := dev.listen()
	if err != nil {
		return nil, err
	}
	b := &bystanders{dev: dev, leave: leave, listener: listener, udp: map[ends]net.Conn{}}
	b.targets.Store(new([]netip.AddrPort))
	b.ctx, b.cancel = context.WithCancel(context.Background())
	listener.Serve(func(c *capture.Conn) bool {
		var err error
		c.Src, c.Dst, err = dev.nat.origin(c.Src, true)
		return err == nil
	})
	b.running.Go(func() {
		for {
			conn, err := listener.Accept()
			if err != nil {
				return
			}
			b.running.Go(func() { b.splice(conn.(*capture.Conn)) })
		}
	})
	return b, nil
}

func (b *bystanders) isTarget(dst netip.AddrPort) bool {
	_, ok := slices.BinarySearchFunc(*b.targets.Load(), dst, netip.AddrPort.Compare)
	return ok
}

func (b *bystanders) dial(network, address string, dst netip.Addr) (net.Conn, error) {
	dialer := net.Dialer{Control: func(_, _ string, raw syscall.RawConn) error {
		return divert.Control(raw, func(fd int) error { return b.leave(fd, dst) })
	}}
	return dialer.DialContext(b.ctx, network, address)
}

func (b *bystanders) splice(c *capture.Conn) {
	conn, err := b.dial("tcp", c.Dst.String(), c.Dst.Addr())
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
	defer context.AfterFunc(b.ctx, cut)()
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
func (b *bystanders) forward(p *packet.Packet) {
	const echo4, echo6 = 8, 128
	switch {
	case !p.Dst.Addr().IsGlobalUnicast():
	case p.Protocol == packet.UDP:
		if conn := b.udpFlow(ends{p.Src, p.Dst}); conn != nil {
			_ = conn.SetDeadline(time.Now().Add(udpIdle))
			_, _ = conn.Write(p.Payload)
		}
	case p.Protocol == packet.ICMP4 && p.Payload[0] == echo4:
		b.ping("ip4:1", p)
	case p.Protocol == packet.ICMP6 && p.Payload[0] == echo6:
		b.ping("ip6:58", p)
	}
}

// ping needs no way back, since ICMP sockets see every reply to the machine.
func (b *bystanders) ping(network string, p *packet.Packet) {
	if conn, err := b.dial(network, p.Dst.Addr().String(), p.Dst.Addr()); err == nil {
		_, _ = conn.Write(p.Payload)
		conn.Close()
	}
}

func (b *bystanders) udpFlow(e ends) net.Conn {
	b.mu.Lock()
	defer b.mu.Unlock()
	if conn, ok := b.udp[e]; ok || len(b.udp) >= maxUDPFlows {
		return conn
	}
	conn, err := b.dial("udp", e.dst.String(), e.dst.Addr())
	if err != nil {
		return nil
	}
	b.udp[e] = conn
	b.running.Go(func() {
		defer conn.Close()
		defer context.AfterFunc(b.ctx, func() { conn.Close() })()
		for buf := make([]byte, utunMTU); ; {
			n, err := conn.Read(buf)
			if err != nil {
				break
			}
			_ = conn.SetDeadline(time.Now().Add(udpIdle))
			_, _ = b.dev.tun.Write([][]byte{packet.AppendUDP(make([]byte, headroom), e.dst, e.src, buf[:n])}, headroom)
		}
		b.mu.Lock()
		defer b.mu.Unlock()
		delete(b.udp, e)
	})
	return conn
}

// close is for when forward is no longer called.
func (b *bystanders) close() error {
	b.cancel()
	err := b.listener.Close()
	b.running.Wait()
	return err
}
