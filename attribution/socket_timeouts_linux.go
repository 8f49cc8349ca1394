package attribution

import (
	"errors"
	"fmt"
	"net"
	"os"
	"strconv"
	"strings"
	"sync"
	"time"

	"golang.org/x/sys/unix"

	"github.com/hmeter/hmeter/internal/base/memo"
)

// timeouts reads a copy of the process's descriptor, since sock_diag does not tell these.
func (h socketHandle) timeouts(pid int) (Timeouts, error) {
	fd, err := h.borrow(pid)
	if err != nil {
		return Timeouts{}, err
	}
	defer unix.Close(fd)
	get := func(level, name int) int {
		value, errOption := unix.GetsockoptInt(fd, level, name)
		err = errors.Join(err, errOption)
		return value
	}
	var t Timeouts
	if get(unix.SOL_SOCKET, unix.SO_KEEPALIVE) != 0 {
		t.KeepAlive = net.KeepAliveConfig{
			Enable:   true,
			Idle:     time.Duration(get(unix.SOL_TCP, unix.TCP_KEEPIDLE)) * time.Second,
			Interval: time.Duration(get(unix.SOL_TCP, unix.TCP_KEEPINTVL)) * time.Second,
			Count:    get(unix.SOL_TCP, unix.TCP_KEEPCNT),
		}
	}
	if ms, err := unix.GetsockoptInt(fd, unix.SOL_TCP, unix.TCP_USER_TIMEOUT); err == nil { // MPTCP may lack it
		t.User = time.Duration(ms) * time.Millisecond
	}
	return t, err
}

// descriptors holds, for some processes, the descriptor of each socket by its inode.
// One listing then serves all the sockets of a busy process. An entry is only a hint.
var (
	descriptors        = memo.New[int, map[uint32]int](256)
	listingDescriptors sync.Mutex
)

// borrow returns a copy of a process's descriptor of the socket. The socket cannot
// end until the copy is closed.
func (h socketHandle) borrow(pid int) (int, error) {
	process, err := unix.PidfdOpen(pid, 0)
	if errors.Is(err, unix.ESRCH) || errors.Is(err, unix.EINVAL) {
		return 0, ErrNoSocket
	}
	if err != nil {
		return 0, fmt.Errorf("open process %d: %w", pid, err)
	}
	defer unix.Close(process)
	theirs, err := h.descriptorIn(pid)
	if err != nil {
		return 0, err
	}
	fd, err := unix.PidfdGetfd(process, theirs, 0)
	if errors.Is(err, unix.EBADF) || errors.Is(err, unix.ESRCH) {
		return 0, ErrNoSocket
	}
	if err != nil {
		return 0, fmt.Errorf("copy a descriptor of process %d: %w", pid, err)
	}
	var st unix.Stat_t
	if unix.Fstat(fd, &st) != nil || uint32(st.Ino) != h.inode {
		unix.Close(fd)
		return 0, ErrNoSocket
	}
	return fd, nil
}

// descriptorIn checks its hint in /proc, so that no other file is borrowed: closing
// a copy of one can flush it.
func (h socketHandle) descriptorIn(pid int) (int, error) {
	listingDescriptors.Lock()
	defer listingDescriptors.Unlock()
	known, _ := descriptors.Get(pid)
	if fd, ok := known[h.inode]; ok {
		if link, _ := os.Readlink(fmt.Sprintf("/proc/%d/fd/%d", pid, fd)); link == fmt.Sprintf("socket:[%d]", h.inode) {
			return fd, nil
		}
	}
	if networkClass(strconv.Itoa(pid)) != networkClass("self") {
		return 0, fmt.Errorf("process %d has a network class, which its socket would lose: %w", pid, errors.ErrUnsupported)
	}
	known = map[uint32]int{}
	_, err := anySocketOf(pid, func(fd int, inode uint32) bool { known[inode] = fd; return false })
	if err != nil && !errors.Is(err, unix.ENOENT) {
		return 0, fmt.Errorf("list the descriptors of process %d: %w", pid, err)
	}
	descriptors.Put(pid, known)
	if fd, ok := known[h.inode]; ok {
		return fd, nil
	}
	return 0, ErrNoSocket
}

// networkClass returns a process's place in the net_cls and net_prio cgroups of version
// 1, or "" for their roots. A socket takes on that of whoever copies its descriptor.
func networkClass(process string) (class string) {
	text, _ := os.ReadFile("/proc/" + process + "/cgroup")
	for line := range strings.Lines(string(text)) {
		_, rest, _ := strings.Cut(line, ":")
		controllers, path, _ := strings.Cut(rest, ":")
		if strings.Contains(controllers, "net_") && path != "/\n" {
			class += line
		}
	}
	return class
}
