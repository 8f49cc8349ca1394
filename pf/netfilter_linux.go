package pf

import (
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"unsafe"

	"github.com/mdlayher/netlink"
	"golang.org/x/sys/unix"

	"github.com/hmeter/hmeter/internal/capture"
	"github.com/hmeter/hmeter/internal/capture/conntrack"
	"github.com/hmeter/hmeter/internal/capture/divert"
)

// netfilter is what nftables and iptables share: both redirect through conntrack.
type netfilter struct{ port4, port6 uint16 }

func (netfilter) Dial(ctx context.Context, dst netip.AddrPort, c *capture.Conn) (*net.TCPConn, error) {
	return divert.Dial(ctx, dst, c, true)
}

func (netfilter) Origin(c *net.TCPConn) (src, dst netip.AddrPort, err error) {
	local, peer := capture.AddrPort(c.LocalAddr()), capture.AddrPort(c.RemoteAddr())
	if dst, err = originalDst(c, local.Addr().Is4()); err != nil {
		return src, dst, fmt.Errorf("SO_ORIGINAL_DST: %w", err)
	}
	if dst == local {
		return src, dst, errors.New("it was made to the listener itself")
	}
	// Connections from one port to two targets would look alike here, so the
	// kernel gives the second another port. A masquerade rule can change more.
	if entry, err := conntrack.Find(conntrack.Tuple{Src: local, Dst: peer}); err == nil {
		return entry.Original.Src, dst, nil
	}
	return peer, dst, nil // right in every other case, on a kernel without ctnetlink
}

func originalDst(c *net.TCPConn, is4 bool) (netip.AddrPort, error) {
	raw, err := c.SyscallConn()
	if err != nil {
		return netip.AddrPort{}, err
	}
	level := uintptr(unix.SOL_IPV6)
	if is4 {
		level = unix.SOL_IP
	}
	var sockaddr [unix.SizeofSockaddrInet6]byte
	var errno unix.Errno
	size := uint32(len(sockaddr))
	if err := raw.Control(func(fd uintptr) {
		_, _, errno = unix.Syscall6(unix.SYS_GETSOCKOPT, fd, level, unix.SO_ORIGINAL_DST,
			uintptr(unsafe.Pointer(&sockaddr)), uintptr(unsafe.Pointer(&size)), 0)
	}); err != nil {
		return netip.AddrPort{}, err
	}
	if errno != 0 {
		return netip.AddrPort{}, errno
	}
	addr := netip.AddrFrom16([16]byte(sockaddr[8:]))
	if is4 {
		addr = netip.AddrFrom4([4]byte(sockaddr[4:]))
	}
	return netip.AddrPortFrom(addr, binary.BigEndian.Uint16(sockaddr[2:])), nil
}

// undoRedirects lets the clients that are still connecting go direct.
func (n netfilter) undoRedirects() error {
	v4, v6 := ipFamilies()
	return conntrack.ForgetHalfOpen(netip.AddrPortFrom(v4.loopback, n.port4), netip.AddrPortFrom(v6.loopback, n.port6))
}

func netfilterMessage(kind netlink.HeaderType, flags netlink.HeaderFlags, family, resource byte, attrs []byte) netlink.Message {
	return netlink.Message{
		Header: netlink.Header{Type: kind, Flags: netlink.Request | flags},
		Data:   append([]byte{family, unix.NFNETLINK_V0, 0, resource}, attrs...),
	}
}

// blocked is the explanation when the rules are in place.
func (n netfilter) blocked(dst netip.AddrPort) error {
	listener := fmt.Sprintf("[::1]:%d", n.port6)
	if dst.Addr().Is4() {
		listener = fmt.Sprintf("127.0.0.1:%d", n.port4)
	}
	return fmt.Errorf("another firewall rule drops, marks or redirects connections on their way to %s; "+
		"accept those with `ct status dnat` to loopback, or use --backend ebpf", listener)
}
