package daemon

import (
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"os"
	"os/exec"
	"strconv"
	"syscall"

	"github.com/hmeter/hmeter/internal/base/paths"
	"github.com/hmeter/hmeter/internal/data/control"
)

// readyVar tells a daemon that Spawn started it. It then reports on descriptor 3:
// once when it is live or has failed, and once more when it has been told to go down.
const readyVar = "HMETER_SPAWNED"

type readiness struct {
	Status  control.Status
	Error   string
	Running bool // another daemon won the lock
}

// commandLine returns the arguments that run a daemon in the foreground.
func commandLine(p paths.Paths, opts control.Options) []string {
	args := []string{"up", "--foreground", "--config", p.Config, "--data-dir", p.Data, "--backend", opts.Backend}
	for _, flag := range []struct {
		name string
		on   bool
	}{{"--attached-only", opts.AttachedOnly}, {"--all-https", opts.AllHTTPS}, {"--record", opts.Record}} {
		if flag.on {
			args = append(args, flag.name)
		}
	}
	return args
}

// A Child is a daemon that this process has started. It outlives this process.
type Child struct {
	Status  control.Status // as capture went live
	cmd     *exec.Cmd
	reports *json.Decoder
}

// Spawn runs a daemon in a session of its own, and returns once capture is live.
func Spawn(p paths.Paths, opts control.Options) (*Child, error) {
	self, err := os.Executable()
	if err != nil {
		return nil, err
	}
	reports, tell, err := os.Pipe()
	if err != nil {
		return nil, err
	}
	c := &Child{cmd: exec.Command(self, commandLine(p, opts)...), reports: json.NewDecoder(reports)}
	c.cmd.Dir, c.cmd.Env, c.cmd.ExtraFiles = "/", append(os.Environ(), readyVar+"=1"), []*os.File{tell}
	c.cmd.SysProcAttr = &syscall.SysProcAttr{Setsid: true}
	closeInherited()
	err = c.cmd.Start()
	tell.Close()
	if err != nil {
		return nil, fmt.Errorf("start the daemon: %w", err)
	}
	var r readiness
	errRead := c.reports.Decode(&r)
	if c.Status = r.Status; errRead == nil && r.Error == "" {
		return c, nil
	}
	errExit := c.cmd.Wait()
	switch {
	case errRead != nil:
		return nil, fmt.Errorf("the daemon ended as it started (%w); see `hmeter logs`", cmp.Or(errExit, errRead))
	case r.Running:
		return nil, ErrRunning
	}
	return nil, errors.New(r.Error)
}

// closeInherited keeps the daemon from holding a pipe or lock of the script that ran `up`.
func closeInherited() {
	open, _ := os.ReadDir("/dev/fd")
	for _, entry := range open {
		if fd, _ := strconv.Atoi(entry.Name()); fd > 2 {
			syscall.CloseOnExec(fd)
		}
	}
}

// Wait returns nil when the daemon has been told to go down, though it may still
// be finishing streams, and an error if it has died.
func (c *Child) Wait() error {
	if c.reports.Decode(new(readiness)) == nil {
		return nil
	}
	return fmt.Errorf("the daemon died: %w", cmp.Or(c.cmd.Wait(), io.ErrUnexpectedEOF))
}

// Stop tells the daemon to go down. A second call would cut its streams.
func (c *Child) Stop() { _ = c.cmd.Process.Signal(syscall.SIGTERM) } // if it has died, Wait says so

// Foreground runs the daemon in this process. If Spawn started it, it reports
// there, and else it logs to stderr and calls ready.
func Foreground(p paths.Paths, opts control.Options, stderr io.Writer, ready func(control.Status)) error {
	if err := dropPrivileges(); err != nil {
		return err
	}
	if os.Getenv(readyVar) == "" {
		return run(p, opts, stderr, ready, func() {})
	}
	os.Unsetenv(readyVar)
	syscall.CloseOnExec(3)
	parent := json.NewEncoder(os.NewFile(3, "reports"))
	tell := func(r readiness) { _ = parent.Encode(r) } // the parent may have exited
	err := run(p, opts, io.Discard, func(s control.Status) { tell(readiness{Status: s}) }, func() { tell(readiness{}) })
	if err != nil {
		tell(readiness{Error: err.Error(), Running: errors.Is(err, ErrRunning)})
	}
	return err
}
