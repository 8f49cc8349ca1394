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
	"github.com/vishvananda/netlink/nl"
	"golang.org/x/sys/unix"

	"github.com/hmeter/hmeter/internal/capture"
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
	if src, err = originalSrc(local, peer); err != nil {
		src = peer // right in every other case, on a kernel without ctnetlink
	}
	return src, dst, nil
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

// originalSrc asks conntrack for the entry whose replies go from local to peer.
func originalSrc(local, peer netip.AddrPort) (netip.AddrPort, error) {
	family, srcAttr, dstAttr := byte(unix.AF_INET6), uint16(nl.CTA_IP_V6_SRC), uint16(nl.CTA_IP_V6_DST)
	if local.Addr().Is4() {
		family, srcAttr, dstAttr = unix.AF_INET, nl.CTA_IP_V4_SRC, nl.CTA_IP_V4_DST
	}
	query := netlink.NewAttributeEncoder()
	query.ByteOrder = binary.BigEndian
	query.Nested(nl.CTA_TUPLE_REPLY, func(tuple *netlink.AttributeEncoder) error {
		tuple.Nested(nl.CTA_TUPLE_IP, func(ip *netlink.AttributeEncoder) error {
			ip.Bytes(srcAttr, local.Addr().AsSlice())
			ip.Bytes(dstAttr, peer.Addr().AsSlice())
			return nil
		})
		tuple.Nested(nl.CTA_TUPLE_PROTO, func(proto *netlink.AttributeEncoder) error {
			proto.Uint8(nl.CTA_PROTO_NUM, unix.IPPROTO_TCP)
			proto.Uint16(nl.CTA_PROTO_SRC_PORT, local.Port())
			proto.Uint16(nl.CTA_PROTO_DST_PORT, peer.Port())
			return nil
		})
		return nil
	})
	attrs, err := query.Encode()
	if err != nil {
		return netip.AddrPort{}, err
	}
	conn, err := netlink.Dial(unix.NETLINK_NETFILTER, nil)
	if err != nil {
		return netip.AddrPort{}, err
	}
	defer conn.Close()
	const get = unix.NFNL_SUBSYS_CTNETLINK<<8 | nl.IPCTNL_MSG_CT_GET
	if _, err := conn.Send(netfilterMessage(get, 0, family, 0, attrs)); err != nil {
		return netip.AddrPort{}, err
	}
	// The reply claims to have more parts, for which Receive would wait.
	reply, err := receiveOne(conn)
	if err != nil {
		return netip.AddrPort{}, err
	}
	addr, ok := netip.AddrFromSlice(attribute(reply, nl.CTA_TUPLE_ORIG, nl.CTA_TUPLE_IP, srcAttr))
	port := attribute(reply, nl.CTA_TUPLE_ORIG, nl.CTA_TUPLE_PROTO, nl.CTA_PROTO_SRC_PORT)
	if !ok || len(port) != 2 {
		return netip.AddrPort{}, errors.New("conntrack has no such entry")
	}
	return netip.AddrPortFrom(addr, binary.BigEndian.Uint16(port)), nil
}

// receiveOne returns the attributes of a netfilter reply that is already waiting.
func receiveOne(conn *netlink.Conn) ([]byte, error) {
	raw, err := conn.SyscallConn()
	if err != nil {
		return nil, err
	}
	buf, n := make([]byte, 2048), 0
	if err := divert.Control(raw, func(fd int) (err error) { n, err = unix.Read(fd, buf); return err }); err != nil {
		return nil, err
	}
	const start = unix.SizeofNlMsghdr + 4
	if n < start || binary.NativeEndian.Uint16(buf[4:]) == unix.NLMSG_ERROR {
		return nil, errors.New("conntrack refused the query")
	}
	return buf[start:n], nil
}

// attribute follows a path through nested attributes, or returns nil.
func attribute(b []byte, path ...uint16) []byte {
	if len(path) == 0 {
		return b
	}
	for attrs, err := netlink.NewAttributeDecoder(b); err == nil && attrs.Next(); {
		if attrs.Type() == path[0] {
			return attribute(attrs.Bytes(), path[1:]...)
		}
	}
	return nil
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
