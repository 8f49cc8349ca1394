package control

import (
	"errors"
	"fmt"
	"io"
	"os"

	"golang.org/x/sys/unix"

	"github.com/hmeter/hmeter/internal/base/paths"
)

// lockFile is one for the machine, whatever the data folder: two daemons would
// divert each other's connections for ever. It holds the data folder's name.
const lockFile = "/var/run/hmeter.lock"

// ErrRunning says that another daemon holds the lock.
var ErrRunning = errors.New("hmeter is running already")

// A Lock is held by the daemon that diverts. The kernel drops it at its death.
type Lock struct{ file *os.File }

// TakeLock fails with ErrRunning if another daemon diverts.
func TakeLock(p paths.Paths) (*Lock, error) {
	f, err := os.OpenFile(lockFile, os.O_RDWR|os.O_CREATE, 0o600)
	if err != nil {
		return nil, fmt.Errorf("take the daemon's lock: %w", err)
	}
	if err := unix.FcntlFlock(f.Fd(), unix.F_SETLK, &unix.Flock_t{Type: unix.F_WRLCK}); err != nil {
		f.Close()
		return nil, fmt.Errorf("%w; stop it with `hmeter down`", ErrRunning)
	}
	if f.Truncate(0) == nil {
		_, _ = f.WriteString(p.Data) // it only improves a message
	}
	return &Lock{f}, nil
}

// Release lets the next daemon start.
func (l *Lock) Release() { l.file.Close() }

// LockHolder returns the daemon's process id and data folder, or 0 if there is
// no daemon or the caller is not root. The daemon itself must not call it, as
// closing the file would drop its lock.
func LockHolder() (pid int, data string) {
	f, err := os.Open(lockFile)
	if err != nil {
		return 0, ""
	}
	defer f.Close()
	held := unix.Flock_t{Type: unix.F_WRLCK}
	if unix.FcntlFlock(f.Fd(), unix.F_GETLK, &held) != nil || held.Type == unix.F_UNLCK {
		return 0, ""
	}
	text, _ := io.ReadAll(f)
	return int(held.Pid), string(text)
}

// StayDown keeps a service from starting the daemon again. Without a data folder
// there is no service.
func StayDown(p paths.Paths) { _ = os.WriteFile(p.StayDown(), nil, 0o600) }
