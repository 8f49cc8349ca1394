package diversion

import (
	"encoding/binary"

	"golang.org/x/sys/unix"
)

// routeSocket returns a socket that hears of changes to the network.
func routeSocket() (int, error) {
	fd, err := unix.Socket(unix.AF_ROUTE, unix.SOCK_RAW, unix.AF_UNSPEC)
	if err != nil {
		return 0, err
	}
	unix.CloseOnExec(fd)
	if err := unix.SetNonblock(fd, true); err != nil {
		unix.Close(fd)
		return 0, err
	}
	return fd, nil
}

// isRouteChange leaves out queries, and the host routes that the kernel makes
// for every peer. The type is at 3 of a rt_msghdr, and the flags are at 8.
func isRouteChange(message []byte) bool {
	if len(message) < 12 {
		return false
	}
	switch message[3] {
	case unix.RTM_NEWADDR, unix.RTM_DELADDR:
		return true
	case unix.RTM_ADD, unix.RTM_DELETE, unix.RTM_CHANGE:
		return binary.NativeEndian.Uint32(message[8:])&unix.RTF_HOST == 0
	}
	return false
}

// viaLoopback lets a socket connect on a machine that has no route.
func viaLoopback(fd int) error {
	const lo0 = 1
	return unix.SetsockoptInt(fd, unix.IPPROTO_IP, unix.IP_BOUND_IF, lo0)
}
