// Package reexec runs a function of this program in a process of its own.
package reexec

import (
	"context"
	"fmt"
	"os"
	"os/exec"
	"runtime"
)

// Arg is the first argument of a process that Command starts.
const Arg = "internal"

// A Job is a function that runs in a process of its own.
type Job struct {
	Name string
	Run  func(args []string) error
}

// Dispatch returns at once, unless Command started this process for one of the
// jobs. Then it runs that job and exits.
func Dispatch(jobs ...Job) {
	if len(os.Args) < 3 || os.Args[1] != Arg {
		return
	}
	for _, job := range jobs {
		if job.Name != os.Args[2] {
			continue
		}
		if err := job.Run(os.Args[3:]); err != nil {
			fmt.Fprintln(os.Stderr, "hmeter:", err)
			os.Exit(1)
		}
		os.Exit(0)
	}
}

// Command returns the command that runs the job. It starts this program again,
// so main must begin by giving the job to Dispatch.
func (j Job) Command(ctx context.Context, args ...string) (*exec.Cmd, error) {
	// This link holds even when an upgrade has replaced the file.
	self := "/proc/self/exe"
	if runtime.GOOS != "linux" {
		var err error
		if self, err = os.Executable(); err != nil {
			return nil, err
		}
	}
	cmd := exec.CommandContext(ctx, self, append([]string{Arg, j.Name}, args...)...)
	cmd.Args[0] = "hmeter"
	cmd.Dir = "/"
	return cmd, nil
}
