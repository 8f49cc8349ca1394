// Package service has systemd or launchd start hmeter at boot and after a crash.
//
// What they run is not the daemon but a small supervisor; see Supervise. So the
// service can end at `down`, and start again, while an old daemon is still
// finishing its streams.
package service

import (
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"strings"
	"time"

	"github.com/hmeter/hmeter/internal/base/datadir"
	"github.com/hmeter/hmeter/internal/base/files"
	"github.com/hmeter/hmeter/internal/base/paths"
	"github.com/hmeter/hmeter/internal/cli/daemonctl"
	"github.com/hmeter/hmeter/internal/data/control"
)

// A manager is systemd or launchd.
type manager interface {
	// file is where the service's definition goes.
	file() string
	// define returns the definition of a service that runs argv.
	define(argv []string, p paths.Paths) string
	// word returns a text as it stands in a definition's command.
	word(string) string
	// Running reports whether the manager itself runs. In a container it may not.
	Running() bool
	// prepare does what the daemon cannot do under this manager.
	prepare(context.Context, paths.Paths) error
	enable(context.Context) error
	restart(context.Context) error
	stop(context.Context) error
	// disable is called before the file is removed.
	disable(context.Context) error
	// endMark returns, to the supervisor, a path that is empty at each boot, or "".
	endMark() string
}

// A Service is hmeter's place with the system's service manager.
type Service struct{ manager }

// Here returns the service of this system, installed or not.
func Here() Service {
	if runtime.GOOS == "darwin" {
		return Service{launchd{dir: "/Library/LaunchDaemons", tool: "/bin/launchctl", run: "/var/run", sysctl: "/usr/sbin/sysctl"}}
	}
	return Service{systemd{}}
}

// Installed returns the service's file, or "" if there is none for that data folder.
func (s Service) Installed(p paths.Paths) string {
	if text, _ := os.ReadFile(s.file()); strings.Contains(string(text), s.word(p.Data)) {
		return s.file()
	}
	return ""
}

// InstallAndStart installs the service and has it take over from any daemon
// that is running, whose options stand if keep is set. If capture does not start,
// the service is removed again.
func (s Service) InstallAndStart(ctx context.Context, p paths.Paths, opts control.Options, keep bool, stderr io.Writer) (control.Status, error) {
	if old, err := daemonctl.Status(ctx, p); keep && err == nil && old.Options.Backend != "" {
		opts = old.Options
	}
	if err := s.install(ctx, p, opts); err != nil {
		return control.Status{}, err
	}
	var status control.Status
	_, _, err := daemonctl.Down(ctx, p, false)
	if err == nil {
		status, _, err = daemonctl.Up(ctx, p, &opts, s.Launcher(stderr, false))
	}
	if err != nil {
		_, errUndo := s.Uninstall(ctx, p)
		err = errors.Join(err, errUndo)
	}
	return status, err
}

// install defines and enables the service, to run the present program with opts.
func (s Service) install(ctx context.Context, p paths.Paths, opts control.Options) error {
	self, err := os.Executable()
	if err != nil {
		return err
	}
	if err := datadir.RootOnly(self); err != nil {
		return fmt.Errorf("a service must not run a program that a user can replace; first run `sudo install %s /usr/local/bin/`", self)
	}
	if _, err := datadir.Prepare(p); err != nil {
		return err
	}
	argv := []string{self, "service", "run", "--config", p.Config, "--data-dir", p.Data}
	err = errors.Join(save(optionsFile(p), opts), os.MkdirAll(filepath.Dir(s.file()), 0o755),
		files.WriteAtomic(s.file(), []byte(s.define(argv, p)), 0o644))
	if err == nil {
		err = s.enable(ctx)
	}
	if err != nil {
		os.Remove(s.file())
		return fmt.Errorf("install the service: %w", err)
	}
	return nil
}

// Uninstall stops and removes the service, and reports whether there was one.
func (s Service) Uninstall(ctx context.Context, p paths.Paths) (bool, error) {
	if _, err := os.Stat(s.file()); errors.Is(err, fs.ErrNotExist) {
		return false, nil
	}
	// A manager that does not know the service has nothing to stop or disable.
	_, _ = s.stop(ctx), s.disable(ctx)
	os.Remove(optionsFile(p))
	os.Remove(watchFile(p))
	return true, os.Remove(s.file())
}

// Launcher starts the daemon through the service if there is one, and else by
// itself. With keep, the service's own options stand. Notes go to stderr.
func (s Service) Launcher(stderr io.Writer, keep bool) daemonctl.Launcher {
	return func(ctx context.Context, p paths.Paths, opts control.Options) (control.Status, error) {
		if s.Installed(p) != "" {
			var saved control.Options
			errSaved := load(optionsFile(p), &saved)
			if keep && errSaved == nil {
				opts = saved
			}
			status, err := s.launch(ctx, p, opts)
			if err != nil && !errors.Is(err, control.ErrRunning) && errSaved == nil {
				err = errors.Join(err, save(optionsFile(p), saved))
			}
			if !errors.Is(err, errManager) {
				return status, err
			}
			fmt.Fprintf(stderr, "hmeter: starting without the service, since %v\n", err)
		}
		daemon, err := daemonctl.Spawn(p, opts)
		if err != nil {
			return control.Status{}, err
		}
		return daemon.Status, nil
	}
}

var errManager = errors.New("it cannot be started")

func (s Service) launch(ctx context.Context, p paths.Paths, opts control.Options) (control.Status, error) {
	// The service does not know who ran sudo.
	if _, err := datadir.Prepare(p); err != nil {
		return control.Status{}, err
	}
	if err := errors.Join(s.prepare(ctx, p), save(optionsFile(p), opts)); err != nil {
		return control.Status{}, err
	}
	os.Remove(resultFile(p))
	// With a result, it is the daemon that has failed, and not the manager.
	if err := s.restart(ctx); err != nil && !exists(resultFile(p)) {
		return control.Status{}, fmt.Errorf("%w: %w", errManager, err)
	}
	r := result{Error: "the service did not start the daemon; see `hmeter logs`, and the system's log"}
	for deadline := time.Now().Add(time.Minute); load(resultFile(p), &r) != nil && time.Now().Before(deadline); {
		time.Sleep(20 * time.Millisecond)
	}
	if r.Adopted {
		return r.Status, control.ErrRunning
	}
	if r.Error != "" {
		return r.Status, errors.Join(errors.New(r.Error), s.stop(ctx))
	}
	return r.Status, nil
}

// command runs a manager's tool.
func command(ctx context.Context, tool string, args ...string) error {
	ctx, cancel := context.WithTimeout(ctx, time.Minute)
	defer cancel()
	if out, err := exec.CommandContext(ctx, tool, args...).CombinedOutput(); err != nil {
		return fmt.Errorf("%s %s: %w: %s", filepath.Base(tool), args[0], err, strings.Join(strings.Fields(string(out)), " "))
	}
	return nil
}
