package divert

import (
	"context"
	"errors"
	"io"
	"net"
	"net/netip"
	"syscall"
	"time"

	"github.com/hmeter/hmeter/internal/capture"
)

// Check connects to these documentation addresses, which are always targets.
// That one test finds flushed rules, rules that take precedence, and firewalls.
var (
	probe4 = netip.AddrPortFrom(capture.SelfTest4.Addr().Prev(), 443)
	probe6 = netip.AddrPortFrom(capture.SelfTest6.Addr().Prev(), 443)
)

// probeWait leaves room for a SYN to be sent again.
const probeWait = 2 * time.Second

func (b *backend) Check() error {
	dsts := []netip.AddrPort{probe4}
	if b.Port6 != 0 {
		dsts = append(dsts, probe6)
	}
	for _, dst := range dsts {
		// Renew first: a lapsed lease would fail the probe, though nothing is broken.
		if err := b.renew(); err != nil {
			return err
		}
		if b.probe(dst) {
			continue
		}
		b.mu.Lock()
		var err error
		if !b.released && b.config.Healthy() && b.lease.held(time.Now()) && time.Since(b.lease.resumed) > probeWait+readLag {
			err = b.config.Rules.Explain(dst)
		}
		b.mu.Unlock()
		return err
	}
	return nil
}

// probe reports whether a connection to dst arrives, or cannot be tried.
func (b *backend) probe(dst netip.AddrPort) bool {
	ctx, cancel := context.WithTimeout(context.Background(), probeWait)
	defer cancel()
	conn, err := capture.Dial(ctx, dst, capture.Client{UID: -1, GID: -1}, func(fd int) error {
		// If it is not diverted, it gets no further than the first router.
		if dst.Addr().Is4() {
			return syscall.SetsockoptInt(fd, syscall.IPPROTO_IP, syscall.IP_TTL, 1)
		}
		return syscall.SetsockoptInt(fd, syscall.IPPROTO_IPV6, syscall.IPV6_UNICAST_HOPS, 1)
	})
	if err != nil {
		return Unroutable(dst, err)
	}
	defer capture.Reset(conn)
	// A VPN that accepts every connection does not know the token.
	token := make([]byte, len(b.probeToken))
	deadline, _ := ctx.Deadline()
	if err = conn.SetDeadline(deadline); err == nil {
		_, err = io.ReadFull(conn, token)
	}
	return err == nil && string(token) == b.probeToken
}

// Unroutable reports whether a connection failed with err only because the
// machine has no way to dst, as when it is offline. It sends nothing.
func Unroutable(dst netip.AddrPort, err error) bool {
	conn, errRoute := net.DialUDP("udp", nil, net.UDPAddrFromAddrPort(dst))
	if errRoute == nil {
		conn.Close()
	}
	errno, ok := errors.AsType[syscall.Errno](errRoute)
	return ok && errors.Is(err, errno)
}

// answerProbe returns when the prober has hung up.
func (b *backend) answerProbe(c *capture.Conn) {
	// The prober reports whatever fails here.
	_ = c.SetDeadline(time.Now().Add(probeWait))
	_, _ = io.WriteString(c, b.probeToken)
	_, _ = c.Read(make([]byte, 1))
}
