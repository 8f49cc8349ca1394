package flow

import "golang.org/x/sys/unix"

// unsent returns how many bytes a socket's peer has yet to receive.
func unsent(fd int) int {
	n, _ := unix.GetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_NWRITE)
	return n
}
