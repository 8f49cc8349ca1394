package flow

import (
	"errors"

	"golang.org/x/sys/unix"

	"github.com/hmeter/hmeter/attribution"
)

// unsent returns how many bytes a socket's peer has yet to receive.
func unsent(fd int) int {
	n, _ := unix.GetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_NWRITE)
	return n
}

// peerClosed reports whether a socket's peer has closed. It cannot tell while bytes are unread.
func peerClosed(fd int) bool {
	n, _, err := unix.Recvfrom(fd, make([]byte, 1), unix.MSG_PEEK|unix.MSG_DONTWAIT)
	return n == 0 && err == nil || errors.Is(err, unix.ECONNRESET)
}

// setTimeouts leaves the socket as it was dialled, since macOS does not tell a client's.
func setTimeouts(int, attribution.Timeouts) {}
