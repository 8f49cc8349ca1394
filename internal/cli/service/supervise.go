package service

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"os"
	"os/signal"
	"path/filepath"
	"syscall"

	"golang.org/x/sys/unix"

	"github.com/hmeter/hmeter/internal/base/files"
	"github.com/hmeter/hmeter/internal/base/paths"
	"github.com/hmeter/hmeter/internal/cli/daemonctl"
	"github.com/hmeter/hmeter/internal/data/control"
)

// `up` leaves the options for the supervisor, which leaves the result for `up`.
func optionsFile(p paths.Paths) string { return filepath.Join(p.State(), "service.json") }
func resultFile(p paths.Paths) string  { return filepath.Join(p.State(), "service-result.json") }

type result struct {
	Status  control.Status
	Error   string
	Adopted bool // the daemon was running already
}

func save[T control.Options | result](path string, v T) error {
	text, err := json.Marshal(v)
	if err != nil {
		return err
	}
	return files.WriteAtomic(path, text, 0o600)
}

func load[T control.Options | result](path string, v *T) error {
	text, err := os.ReadFile(path)
	if err != nil {
		return err
	}
	return json.Unmarshal(text, v)
}

// Supervise is the service's own process. It starts the daemon, or adopts one that
// is running, and lasts for as long as that diverts. It returns an error only if the
// manager should start it again.
func (s Service) Supervise(ctx context.Context, p paths.Paths, stderr io.Writer) (err error) {
	ctx, stop := signal.NotifyContext(ctx, syscall.SIGTERM, syscall.SIGINT)
	defer stop()
	ready, mark := notifier(), s.endMark()
	// After a clean end no manager starts the service by itself, until the next boot.
	// So a start that finds the mark was asked for, and counts as an `up`.
	if os.Remove(mark) == nil {
		os.Remove(p.StayDown())
	}
	defer func() {
		if err == nil && mark != "" {
			_ = os.WriteFile(mark, nil, 0o600) // without it, `down` holds
		}
	}()
	if exists(p.StayDown()) {
		const why = "capture stays off after `hmeter down`; start it with `sudo hmeter up`"
		fmt.Fprintln(stderr, "hmeter:", why)
		ready(why)
		return nil
	}
	var opts control.Options
	if err := load(optionsFile(p), &opts); err != nil {
		return fmt.Errorf("%w; run `sudo hmeter service install` again", err)
	}
	daemon, adopted, err := daemonctl.AdoptOrSpawn(context.WithoutCancel(ctx), p, opts)
	if err != nil {
		return errors.Join(err, save(resultFile(p), result{Error: err.Error()}))
	}
	defer markWatching(p)()
	_ = save(resultFile(p), result{Status: daemon.Status, Adopted: adopted}) // a full disk must not end capture
	ready(fmt.Sprint("watching the daemon, pid ", daemon.Status.PID))
	defer context.AfterFunc(ctx, daemon.Stop)()
	if err := daemon.Wait(); ctx.Err() == nil {
		return err
	}
	return nil
}

// watchFile is locked by a supervisor that has a daemon. Anyone can test the lock.
func watchFile(p paths.Paths) string { return filepath.Join(p.Data, "service.lock") }

// markWatching takes a read lock, which no reader of the file can keep it from.
func markWatching(p paths.Paths) (release func()) {
	f, err := os.OpenFile(watchFile(p), os.O_RDONLY|os.O_CREATE, 0o644)
	if err != nil {
		return func() {} // doctor then errs on the safe side
	}
	_, _ = f.Chmod(0o644), unix.FcntlFlock(f.Fd(), unix.F_SETLK, &unix.Flock_t{Type: unix.F_RDLCK})
	return func() { f.Close() }
}

// Watching reports whether the service would start the daemon again after a crash.
func Watching(p paths.Paths) bool {
	f, err := os.Open(watchFile(p))
	if err != nil {
		return false
	}
	defer f.Close()
	lock := unix.Flock_t{Type: unix.F_WRLCK}
	return unix.FcntlFlock(f.Fd(), unix.F_GETLK, &lock) == nil && lock.Type != unix.F_UNLCK
}
