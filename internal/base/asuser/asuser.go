// Package asuser lets root act with no more rights than a user has: to create a
// socket in that user's name, or to read a file that the user controls.
package asuser

import (
	"errors"
	"fmt"
	"os"
	"runtime"
	"sync"
	"time"
)

// A User is an identity to act under.
type User struct {
	UID, GID int
	Groups   []int // supplementary
}

// Run calls f on a thread that has u's rights to files, and whose new files and
// sockets belong to u. Goroutines that f starts do not share that identity.
// A program that is not root calls f as itself.
func (u User) Run(f func() error) error {
	if u.UID < 0 || u.GID < 0 {
		return errors.New("act as a user: the user is unknown")
	}
	if os.Geteuid() != 0 || u.UID == 0 && u.GID == os.Getegid() {
		return f()
	}
	runtime.LockOSThread()
	restore, err := u.assume()
	defer func() {
		// A thread that stays locked ends with its goroutine, and serves no other.
		if restore() == nil {
			runtime.UnlockOSThread()
		}
	}()
	if err != nil {
		return fmt.Errorf("act as user %d: %w", u.UID, err)
	}
	return f()
}

// ErrStuck says that a file system did not answer in time.
var ErrStuck = errors.New("the file system does not answer")

// maxStuck bounds the threads that one user's hung mounts can hold.
const maxStuck = 16

// timeout is how long a caller waits for a file system. Tests shorten it.
var timeout = 2 * time.Second

type task struct {
	uid  int
	name string
}

// stuck counts the calls that were given up and have not returned yet.
var stuck = struct {
	sync.Mutex
	byTask map[task]int
	byUser map[int]int
}{byTask: map[task]int{}, byUser: map[int]int{}}

func (t task) count(n int) {
	stuck.byTask[t] += n
	if stuck.byTask[t] == 0 {
		delete(stuck.byTask, t)
	}
	stuck.byUser[t.uid] += n
}

// WithTimeout returns the result of f, or ErrStuck if f hangs. A system call on a
// hung mount cannot be interrupted, so f is then left behind, and must share no
// memory with the caller. Until it returns, further calls with the same uid and
// name fail at once. A panic in f, as from a malformed file, is an error.
func WithTimeout[T any](uid int, name string, f func() (T, error)) (T, error) {
	type result struct {
		value T
		err   error
	}
	var none T
	t := task{uid, name}
	stuck.Lock()
	hung := stuck.byTask[t] > 0 || stuck.byUser[uid] >= maxStuck
	stuck.Unlock()
	if hung {
		return none, ErrStuck
	}

	done := make(chan result, 1)
	abandoned := false // guarded by stuck
	go func() {
		var r result
		defer func() {
			if p := recover(); p != nil {
				r.err = fmt.Errorf("read %s: %v", name, p)
			}
			stuck.Lock()
			defer stuck.Unlock()
			if abandoned {
				t.count(-1)
			}
			done <- r
		}()
		r.value, r.err = f()
	}()
	timer := time.NewTimer(timeout)
	defer timer.Stop()
	select {
	case r := <-done:
		return r.value, r.err
	case <-timer.C:
	}
	stuck.Lock()
	defer stuck.Unlock()
	if len(done) > 0 {
		r := <-done
		return r.value, r.err
	}
	abandoned = true
	t.count(+1)
	return none, ErrStuck
}
