package daemonctl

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
	c.cmd.Dir, c.cmd.Env, c.cmd.ExtraFiles = "/", append(os.Environ(), control.ReadyVar+"=1"), []*os.File{tell}
	c.cmd.SysProcAttr = &syscall.SysProcAttr{Setsid: true}
	closeInherited()
	err = c.cmd.Start()
	tell.Close()
	if err != nil {
		return nil, fmt.Errorf("start the daemon: %w", err)
	}
	var r control.Readiness
	errRead := c.reports.Decode(&r)
	if errRead == nil && r.Error == "" {
		c.Status = r.Status
		return c, nil
	}
	errExit := c.cmd.Wait()
	switch {
	case errRead != nil:
		return nil, fmt.Errorf("the daemon ended as it started (%w); see `hmeter logs`", cmp.Or(errExit, errRead))
	case r.Running:
		return nil, control.ErrRunning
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
	if c.reports.Decode(new(control.Readiness)) == nil {
		return nil
	}
	return fmt.Errorf("the daemon died: %w", cmp.Or(c.cmd.Wait(), io.ErrUnexpectedEOF))
}

// Stop tells the daemon to go down. A second call would cut its streams.
func (c *Child) Stop() { _ = c.cmd.Process.Signal(syscall.SIGTERM) } // if it has died, Wait says so
