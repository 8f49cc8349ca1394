package child

import (
	"errors"
	"os"
	"os/exec"
	"os/signal"
	"runtime"
	"syscall"
	"time"

	"golang.org/x/sys/unix"
)

// run runs cmd on this process's terminal and in its process group, so that job
// control treats the two as one.
func run(cmd *exec.Cmd) (syscall.WaitStatus, error) {
	cmd.Stdin, cmd.Stdout, cmd.Stderr = os.Stdin, os.Stdout, os.Stderr
	signals := make(chan os.Signal, 16)
	for _, sig := range []os.Signal{unix.SIGHUP, unix.SIGINT, unix.SIGQUIT, unix.SIGTERM, unix.SIGUSR1, unix.SIGUSR2, unix.SIGALRM} {
		if !signal.Ignored(sig) { // as under nohup, which the command inherits
			signal.Notify(signals, sig)
		}
	}
	defer signal.Stop(signals)
	// SIGKILL cannot be passed on, so the command is tied to this thread.
	runtime.LockOSThread()
	defer runtime.UnlockOSThread()
	cmd.SysProcAttr = tiedToParent()
	if err := cmd.Start(); err != nil {
		return 0, err
	}
	exited := make(chan error)
	go func() { exited <- cmd.Wait() }()
	for {
		select {
		case sig := <-signals:
			// The terminal sends these two to the command as well, and a second
			// Ctrl-C means "quit now" to many.
			if sig != unix.SIGINT && sig != unix.SIGQUIT || !inForeground() {
				_ = cmd.Process.Signal(sig) // it may just have exited
			}
		case err := <-exited:
			if err != nil && !errors.As(err, new(*exec.ExitError)) {
				return 0, err
			}
			return cmd.ProcessState.Sys().(syscall.WaitStatus), nil
		}
	}
}

// exitCode returns the code as a shell would give it. If the command died of
// Ctrl-C, so does this process, since only that ends a shell's loop around it.
func exitCode(status syscall.WaitStatus) int {
	if !status.Signaled() {
		return status.ExitStatus()
	}
	if status.Signal() == unix.SIGINT && unix.Kill(os.Getpid(), unix.SIGINT) == nil {
		time.Sleep(time.Second) // another thread takes the signal
	}
	return 128 + int(status.Signal())
}

func inForeground() bool {
	terminal, err := os.Open("/dev/tty")
	if err != nil {
		return false
	}
	defer terminal.Close()
	group, err := unix.IoctlGetInt(int(terminal.Fd()), unix.TIOCGPGRP)
	return err == nil && group == unix.Getpgrp()
}
