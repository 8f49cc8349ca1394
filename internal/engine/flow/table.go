package flow

import (
	"sync"
	"syscall"

	"golang.org/x/sys/unix"

	"github.com/hmeter/hmeter/internal/base/syncutil"
	"github.com/hmeter/hmeter/internal/capture"
)

// maxFlows bounds the daemon's memory, whatever its limit of open files.
const maxFlows = 16000

// A table holds the open flows, and bounds their number.
type table struct {
	syncutil.Set[*flow]
	running sync.WaitGroup

	mu     sync.Mutex // guards the rest
	total  int
	byUser map[int]int
	over   bool
}

func (t *table) count() int {
	t.mu.Lock()
	defer t.mu.Unlock()
	return t.total
}

// Each flow takes two descriptors, and the rest of the daemon takes some.
const (
	reserve  = 96
	maxFiles = 2*maxFlows + reserve
)

// RaiseFileLimit asks for enough descriptors. With fewer, HasRoom says no sooner.
func RaiseFileLimit() {
	var limit syscall.Rlimit
	if syscall.Getrlimit(syscall.RLIMIT_NOFILE, &limit) == nil && limit.Cur < maxFiles {
		_ = syscall.Setrlimit(syscall.RLIMIT_NOFILE, &syscall.Rlimit{Cur: maxFiles, Max: max(limit.Max, maxFiles)})
	}
}

// capacity is how many flows the limit of open files allows.
func capacity() int {
	var limit syscall.Rlimit
	if syscall.Getrlimit(syscall.RLIMIT_NOFILE, &limit) != nil {
		return maxFlows
	}
	return (int(min(limit.Cur, maxFiles)) - reserve) / 2
}

// canOpenFile reports whether a descriptor is to be had.
func canOpenFile() bool {
	fd, err := unix.Open("/", unix.O_RDONLY|unix.O_CLOEXEC, 0)
	return err == nil && unix.Close(fd) == nil
}

// admit keeps the last quarter of the room from a user who holds half of it, so
// that a flood costs only its own sender.
func (t *table) admit(f *flow) bool {
	t.mu.Lock()
	defer t.mu.Unlock()
	room := capacity()
	if t.over || t.total >= room*3/4 && t.byUser[f.UID] >= room/2 {
		return false
	}
	if t.byUser == nil {
		t.byUser = map[int]int{}
	}
	t.total++
	t.byUser[f.UID]++
	t.running.Add(1)
	t.Add(f)
	return true
}

func (t *table) done(f *flow) {
	t.Remove(f)
	t.mu.Lock()
	defer t.mu.Unlock()
	t.total--
	t.byUser[f.UID]--
	if t.byUser[f.UID] == 0 {
		delete(t.byUser, f.UID)
	}
	t.running.Done()
}

// cut resets every flow, admits no more, and waits until they are recorded.
func (t *table) cut() {
	t.mu.Lock()
	t.over = true
	t.mu.Unlock()
	for _, f := range t.All() {
		f.end(capture.Reset)
	}
	t.running.Wait()
}
