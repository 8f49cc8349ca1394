package flow

import (
	"golang.org/x/sys/unix"

	"github.com/hmeter/hmeter/attribution"
)

// unsent returns how many bytes a socket's peer has yet to receive.
func unsent(fd int) int {
	n, _ := unix.IoctlGetUint32(fd, unix.SIOCOUTQ)
	return int(n)
}

// peerClosed reports whether a socket's peer has closed, also if bytes are still unread.
func peerClosed(fd int) bool {
	fds := []unix.PollFd{{Fd: int32(fd), Events: unix.POLLRDHUP}}
	_, _ = unix.Poll(fds, 0) // after an error, there are no events
	return fds[0].Revents != 0
}

// setTimeouts sets the idle time last, which counts the silence so far. The values
// are another socket's, so the kernel takes them.
func setTimeouts(fd int, t attribution.Timeouts) {
	_ = unix.SetsockoptInt(fd, unix.SOL_TCP, unix.TCP_USER_TIMEOUT, int(t.User.Milliseconds()))
	if !t.KeepAlive.Enable {
		_ = unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_KEEPALIVE, 0)
		return
	}
	_ = unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_KEEPALIVE, 1)
	_ = unix.SetsockoptInt(fd, unix.SOL_TCP, unix.TCP_KEEPCNT, t.KeepAlive.Count)
	_ = unix.SetsockoptInt(fd, unix.SOL_TCP, unix.TCP_KEEPINTVL, int(t.KeepAlive.Interval.Seconds()))
	_ = unix.SetsockoptInt(fd, unix.SOL_TCP, unix.TCP_KEEPIDLE, int(t.KeepAlive.Idle.Seconds()))
}
