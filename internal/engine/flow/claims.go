package flow

import (
	"log/slog"
	"os"
	"path/filepath"
	"sync"

	"golang.org/x/sys/unix"
)

// claims tell the next daemon which processes a draining one still meters. A lock
// on byte N of a file is a claim on process N. The file stays open, and the kernel
// drops the locks however the daemon ends.
type claims struct {
	file func() (*os.File, error)
	held map[int]bool // belongs to the goroutine that drains
}

func newClaims(stateDir string, log *slog.Logger) *claims {
	return &claims{file: sync.OnceValues(func() (*os.File, error) {
		file, err := os.OpenFile(filepath.Join(stateDir, "draining.lock"), os.O_RDWR|os.O_CREATE, 0o600)
		if err != nil {
			log.Warn("a call may be counted twice if its process is attached during a restart", "error", err)
		}
		return file, err
	})}
}

// set claims these processes, and no others.
func (c *claims) set(pids map[int]bool) {
	for pid := range pids {
		c.lock(pid, unix.F_RDLCK)
	}
	for pid := range c.held {
		if !pids[pid] {
			c.lock(pid, unix.F_UNLCK)
		}
	}
	c.held = pids
}

func (c *claims) lock(pid int, kind int16) {
	if file, err := c.file(); err == nil {
		_ = unix.FcntlFlock(file.Fd(), unix.F_SETLK, &unix.Flock_t{Type: kind, Start: int64(pid), Len: 1}) // shared locks never clash
	}
}

// byAnother reports whether another daemon still meters a process.
func (c *claims) byAnother(pid int) bool {
	file, err := c.file()
	lock := unix.Flock_t{Type: unix.F_WRLCK, Start: int64(pid), Len: 1}
	return err == nil && unix.FcntlFlock(file.Fd(), unix.F_GETLK, &lock) == nil && lock.Type != unix.F_UNLCK
}
