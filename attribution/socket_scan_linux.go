package attribution

import (
	"bytes"
	"cmp"
	"os"
	"slices"
	"strconv"
	"sync"

	"golang.org/x/sys/unix"
)

// socketOwners holds the processes that were last found to own a socket, the
// latest first. It only orders the search, so a recycled PID does no harm.
var socketOwners recentPIDs

type recentPIDs struct {
	mu   sync.Mutex // guards pids; released before reading /proc
	pids [16]int
}

func (r *recentPIDs) list() []int {
	r.mu.Lock()
	defer r.mu.Unlock()
	return slices.DeleteFunc(slices.Clone(r.pids[:]), func(pid int) bool { return pid == 0 })
}

// promote puts pid first, at the cost of an empty place or else the oldest.
func (r *recentPIDs) promote(pid int) {
	r.mu.Lock()
	defer r.mu.Unlock()
	i := slices.Index(r.pids[:], pid)
	if i < 0 {
		i = slices.Index(r.pids[:], 0)
	}
	if i < 0 {
		i = len(r.pids) - 1
	}
	copy(r.pids[1:], r.pids[:i])
	r.pids[0] = pid
}

func (r *recentPIDs) forget(pid int) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if i := slices.Index(r.pids[:], pid); i >= 0 {
		r.pids[i] = 0
	}
}

func (h socketHandle) owner(uid int) int {
	if h.inode == 0 {
		return 0
	}
	holds := func(pid int) bool {
		ok, err := anySocketOf(pid, func(_ int, inode uint32) bool { return inode == h.inode })
		if err != nil {
			socketOwners.forget(pid)
		}
		return ok
	}
	pid := searchProcesses(uid, holds)
	if pid != 0 {
		socketOwners.promote(pid)
	}
	return pid
}

// searchProcesses returns a process for which holds is true, or 0. It tries
// recent owners, then the processes of uid from the newest, then the rest.
func searchProcesses(uid int, holds func(pid int) bool) int {
	recent := socketOwners.list()
	if i := slices.IndexFunc(recent, holds); i >= 0 {
		return recent[i]
	}
	var others []int
	for _, pid := range pidsNewestFirst() {
		var st unix.Stat_t
		if slices.Contains(recent, pid) || unix.Stat("/proc/"+strconv.Itoa(pid), &st) != nil {
			continue
		}
		if int(st.Uid) != uid {
			others = append(others, pid)
		} else if holds(pid) {
			// Until it executes, a child has a copy of every descriptor.
			if k, err := readLineage(pid); err == nil && k.parent != 0 && holds(k.parent) {
				return k.parent
			}
			return pid
		}
	}
	if i := slices.IndexFunc(others, holds); i >= 0 {
		return others[i]
	}
	return 0
}

func pidsNewestFirst() []int {
	proc, err := os.Open("/proc")
	if err != nil {
		return nil
	}
	defer proc.Close()
	names, _ := proc.Readdirnames(-1)
	pids := make([]int, 0, len(names))
	for _, name := range names {
		if pid, err := strconv.Atoi(name); err == nil {
			pids = append(pids, pid)
		}
	}
	// PIDs wrap around: those above the last one given out are the oldest.
	load, _ := os.ReadFile("/proc/loadavg")
	last, _ := strconv.Atoi(string(bytes.TrimSpace(load[bytes.LastIndexByte(load, ' ')+1:])))
	slices.SortFunc(pids, func(a, b int) int { return cmp.Compare(uint(last-a), uint(last-b)) })
	return pids
}

// anySocketOf calls match with the descriptor and inode of each socket of a process,
// until it returns true. High descriptors come first, as they tend to be the newest.
func anySocketOf(pid int, match func(fd int, inode uint32) bool) (bool, error) {
	dir, err := unix.Open("/proc/"+strconv.Itoa(pid)+"/fd", unix.O_RDONLY|unix.O_DIRECTORY|unix.O_CLOEXEC, 0)
	if err != nil {
		return false, err
	}
	defer unix.Close(dir)
	var names []string
	for buf := make([]byte, 4096); ; {
		n, err := unix.ReadDirent(dir, buf)
		if err != nil {
			return false, err
		}
		if n == 0 {
			break
		}
		_, _, names = unix.ParseDirent(buf[:n], -1, names)
	}
	link := make([]byte, 32)
	for _, name := range slices.Backward(names) {
		n, err := unix.Readlinkat(dir, name, link)
		if err != nil {
			continue
		}
		digits, ok := bytes.CutPrefix(link[:n], []byte("socket:["))
		if !ok {
			continue
		}
		inode, err := strconv.ParseUint(string(bytes.TrimSuffix(digits, []byte("]"))), 10, 32)
		fd, _ := strconv.Atoi(name) // the kernel names them by number
		if err == nil && match(fd, uint32(inode)) {
			return true, nil
		}
	}
	return false, nil
}
