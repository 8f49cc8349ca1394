// Package reexec runs a function of this program in a process of its own.
package reexec

import (
	"context"
	"fmt"
	"os"
	"os/exec"
	"runtime"
)

// Arg is the hidden command under which a main function must call Run.
const Arg = "internal"

var jobs = map[string]func(args []string) error{}

// Register names a job. It is for package initialisation.
func Register(name string, job func(args []string) error) { jobs[name] = job }

// Run runs the job that Command asked for, given the arguments after Arg.
func Run(args []string) error {
	if len(args) == 0 || jobs[args[0]] == nil {
		return fmt.Errorf("no job %q: this command is for hmeter's own use", args)
	}
	return jobs[args[0]](args[1:])
}

// Command returns the command that runs a job.
func Command(ctx context.Context, name string, args ...string) (*exec.Cmd, error) {
	// This link holds even when an upgrade has replaced the file.
	self := "/proc/self/exe"
	if runtime.GOOS != "linux" {
		var err error
		if self, err = os.Executable(); err != nil {
			return nil, err
		}
	}
	cmd := exec.CommandContext(ctx, self, append([]string{Arg, name}, args...)...)
	cmd.Args[0] = "hmeter"
	cmd.Dir = "/"
	return cmd, nil
}
