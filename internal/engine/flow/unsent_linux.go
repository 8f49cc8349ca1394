package flow

import "golang.org/x/sys/unix"

// unsent returns how many bytes a socket's peer has yet to receive.
func unsent(fd int) int {
	n, _ := unix.IoctlGetUint32(fd, unix.SIOCOUTQ)
	return int(n)
}
