package diversion

import (
	"encoding/binary"
	"errors"

	"golang.org/x/sys/unix"

	"github.com/hmeter/hmeter/internal/capture/divert"
)

// routeSocket returns a socket that hears of changes to routes and
// routing rules.
func routeSocket() (int, error) {
	fd, err := unix.Socket(unix.AF_NETLINK, unix.SOCK_RAW|unix.SOCK_CLOEXEC|unix.SOCK_NONBLOCK, unix.NETLINK_ROUTE)
	if err != nil {
		return 0, err
	}
	const groups = unix.RTMGRP_IPV4_ROUTE | unix.RTMGRP_IPV6_ROUTE | unix.RTMGRP_IPV4_RULE | 1<<(unix.RTNLGRP_IPV6_RULE-1)
	if err := unix.Bind(fd, &unix.SockaddrNetlink{Family: unix.AF_NETLINK, Groups: groups}); err != nil {
		unix.Close(fd)
		return 0, err
	}
	return fd, nil
}

// isRouteChange leaves out routes that were only replaced, as they are whenever
// a router advertisement is renewed, and those of the tun backend itself.
func isRouteChange(message []byte) bool {
	const flagsAt, protocolAt = 6, unix.SizeofNlMsghdr + 5
	return len(message) <= protocolAt ||
		binary.NativeEndian.Uint16(message[flagsAt:])&unix.NLM_F_REPLACE == 0 && message[protocolAt] != divert.RouteProtocol
}

// viaLoopback lets a socket connect on a machine that has no route.
// With another source address, a redirected reply would not count as from lo.
func viaLoopback(fd int) error {
	return errors.Join(unix.BindToDevice(fd, "lo"), unix.Bind(fd, &unix.SockaddrInet4{Addr: [4]byte{127, 0, 0, 1}}))
}
