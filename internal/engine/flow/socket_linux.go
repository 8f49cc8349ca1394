package flow

import "golang.org/x/sys/unix"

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
