// Package watchdog gives a lease to rules that the kernel would keep for ever.
// A second process lifts them when the daemon stops renewing, and removes them
// when the daemon dies.
package watchdog

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"os/signal"
	"strings"
	"sync/atomic"
	"syscall"
	"time"

	"golang.org/x/sys/unix"

	"github.com/hmeter/hmeter/internal/base/reexec"
	"github.com/hmeter/hmeter/internal/capture"
)

// The daemon sends single bytes, and the watchdog answers in lines.
const (
	renew = 'r'
	quit  = 'd'

	ready  = "ready"
	paused = "paused" // followed by the error, if there was one
)

// A Kind is what a watchdog does for one kind of backend. Both functions get
// the arguments of Start, and must be harmless when there is nothing to do.
type Kind struct {
	Name    string
	MinArgs int
	Pause   func(args []string) error // stops diverting new connections
	Clean   func(args []string) error // removes everything
}

// Job is the watchdog's own end, which main must give to reexec.Dispatch.
func (k Kind) Job() reexec.Job { return reexec.Job{Name: k.Name + "-watchdog", Run: k.watch} }

// watch waits in the kernel on one thread, which costs the least while idle.
func (k Kind) watch(args []string) error {
	if len(args) < k.MinArgs {
		return fmt.Errorf("the %s watchdog needs %d arguments", k.Name, k.MinArgs)
	}
	// Signals meant for the daemon's group must not end the watch, nor may a
	// write to a daemon that is gone.
	signal.Notify(make(chan os.Signal, 1), syscall.SIGINT, syscall.SIGTERM, syscall.SIGHUP, syscall.SIGPIPE)
	const forever = -1
	term := int(capture.LeaseTerm.Milliseconds())
	fmt.Println(ready)
	for wait, commands := term, make([]byte, 256); ; {
		n, err := unix.Poll([]unix.PollFd{{Fd: int32(unix.Stdin), Events: unix.POLLIN}}, wait)
		switch {
		case errors.Is(err, unix.EINTR):
		case err == nil && n == 0:
			if err := k.Pause(args); err != nil {
				fmt.Println(paused, strings.Join(strings.Fields(err.Error()), " "))
			} else {
				fmt.Println(paused)
				wait = forever
			}
		default:
			if n, err = os.Stdin.Read(commands); err != nil {
				return k.Clean(args)
			}
			if commands[n-1] == quit {
				return nil
			}
			wait = term
		}
	}
}

// A Process is the daemon's end of a watchdog. It is not safe for concurrent use.
type Process struct {
	kind Kind
	args []string
	log  *slog.Logger

	commands *os.File
	exited   chan struct{} // closed by the goroutine that waits for the process
	lapsed   atomic.Bool
}

// Start starts a watchdog, and returns once it is watching.
func (k Kind) Start(log *slog.Logger, args ...string) (*Process, error) {
	p := &Process{kind: k, args: args, log: log}
	if err := p.spawn(); err != nil {
		return nil, err
	}
	return p, nil
}

func (p *Process) spawn() error {
	cmd, err := p.kind.Job().Command(context.Background(), p.args...)
	if err != nil {
		return fmt.Errorf("start the watchdog: %w", err)
	}
	// launchd kills the process group of a job that dies.
	cmd.SysProcAttr = &syscall.SysProcAttr{Setsid: true}
	stdin, commands, err := os.Pipe()
	if err != nil {
		return fmt.Errorf("start the watchdog: %w", err)
	}
	defer stdin.Close()
	cmd.Stdin = stdin
	stdout, err := cmd.StdoutPipe()
	if err == nil {
		err = cmd.Start()
	}
	if err != nil {
		commands.Close()
		return fmt.Errorf("start the watchdog: %w", err)
	}
	lines := bufio.NewScanner(stdout)
	tooLong := time.AfterFunc(30*time.Second, func() { _ = cmd.Process.Kill() })
	started := lines.Scan() && lines.Text() == ready
	tooLong.Stop()
	if !started {
		_ = cmd.Process.Kill() // it may have exited by itself
		commands.Close()
		return errors.Join(errors.New("the watchdog did not start"), cmd.Wait())
	}
	exited := make(chan struct{})
	p.commands, p.exited = commands, exited
	p.lapsed.Store(true)
	go func() {
		defer close(exited)
		for lines.Scan() {
			p.lapsed.Store(true)
			if problem := strings.TrimPrefix(lines.Text(), paused); problem != "" {
				p.log.Error("the watchdog could not stop diversion", "error", problem[1:])
			}
		}
		if err := cmd.Wait(); err != nil {
			p.log.Warn("the watchdog ended", "error", err)
		}
	}()
	return nil
}

// Renew extends the lease, and replaces a watchdog that was killed. It reports
// whether the rules may have been lifted since the last call, in which case the
// caller puts them back.
func (p *Process) Renew() (lapsed bool, err error) {
	select {
	case <-p.exited:
		p.commands.Close()
		if err := p.spawn(); err != nil {
			return false, err
		}
	default:
	}
	// A watchdog that has just died is replaced at the next call.
	if err := p.send(renew); err != nil && !errors.Is(err, syscall.EPIPE) {
		return false, fmt.Errorf("the watchdog does not listen: %w", err)
	}
	return p.lapsed.Swap(false), nil
}

// Stop ends the watchdog. Unless cleaned is true, the watchdog first removes the rules.
func (p *Process) Stop(cleaned bool) {
	if cleaned {
		_ = p.send(quit) // failing that, it only cleans again
	}
	p.commands.Close()
	select {
	case <-p.exited:
	case <-time.After(10 * time.Second): // it is frozen, and will end when thawed
	}
}

func (p *Process) send(command byte) error {
	if err := p.commands.SetWriteDeadline(time.Now().Add(capture.LeaseTerm)); err != nil {
		return err
	}
	_, err := p.commands.Write([]byte{command})
	return err
}
