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
	renew   = 'r'
	dismiss = 'd'

	ready  = "ready"
	paused = "paused" // followed by the error, if there was one
)

// A Kind is what a watchdog does for one kind of backend. Both functions get
// the arguments of Start, and must be harmless when there is nothing to do.
type Kind struct {
	Name  string
	Args  int                       // the least number
	Pause func(args []string) error // stops diverting new connections
	Clean func(args []string) error // removes everything
}

// Register makes k available to Start. It is for package initialisation.
func Register(k Kind) {
	reexec.Register(jobName(k.Name), func(args []string) error {
		if len(args) < k.Args {
			return fmt.Errorf("the %s watchdog needs %d arguments", k.Name, k.Args)
		}
		// Signals meant for the daemon's group must not end the watch, nor may a
		// write to a daemon that is gone.
		signal.Notify(make(chan os.Signal, 1), syscall.SIGINT, syscall.SIGTERM, syscall.SIGHUP, syscall.SIGPIPE)
		return k.watch(args)
	})
}

func jobName(kind string) string { return kind + "-watchdog" }

// watch waits in the kernel on one thread, which costs the least while idle.
func (k Kind) watch(args []string) error {
	const forever = -1
	term := int(capture.LeaseTerm.Milliseconds())
	fmt.Println(ready)
	for wait, orders := term, make([]byte, 256); ; {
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
			if n, err = os.Stdin.Read(orders); err != nil {
				return k.Clean(args)
			}
			if orders[n-1] == dismiss {
				return nil
			}
			wait = term
		}
	}
}

// A Dog is the daemon's end of a watchdog. It is not safe for concurrent use.
type Dog struct {
	kind string
	args []string
	log  *slog.Logger

	orders *os.File
	exited chan struct{} // closed by the goroutine that waits for the process
	lapsed atomic.Bool
}

// Start starts a watchdog, and returns once it is watching.
func Start(kind string, log *slog.Logger, args ...string) (*Dog, error) {
	d := &Dog{kind: kind, args: args, log: log}
	if err := d.spawn(); err != nil {
		return nil, err
	}
	return d, nil
}

func (d *Dog) spawn() error {
	cmd, err := reexec.Command(context.Background(), jobName(d.kind), d.args...)
	if err != nil {
		return fmt.Errorf("start the watchdog: %w", err)
	}
	// launchd kills the process group of a job that dies.
	cmd.SysProcAttr = &syscall.SysProcAttr{Setsid: true}
	stdin, orders, err := os.Pipe()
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
		orders.Close()
		return fmt.Errorf("start the watchdog: %w", err)
	}
	lines := bufio.NewScanner(stdout)
	tooLong := time.AfterFunc(30*time.Second, func() { _ = cmd.Process.Kill() })
	started := lines.Scan() && lines.Text() == ready
	tooLong.Stop()
	if !started {
		_ = cmd.Process.Kill() // it may have exited by itself
		orders.Close()
		return errors.Join(errors.New("the watchdog did not start"), cmd.Wait())
	}
	exited := make(chan struct{})
	d.orders, d.exited = orders, exited
	d.lapsed.Store(true)
	go func() {
		defer close(exited)
		for lines.Scan() {
			d.lapsed.Store(true)
			if problem := strings.TrimPrefix(lines.Text(), paused); problem != "" {
				d.log.Error("the watchdog could not stop diversion", "error", problem[1:])
			}
		}
		if err := cmd.Wait(); err != nil {
			d.log.Warn("the watchdog ended", "error", err)
		}
	}()
	return nil
}

// Renew extends the lease, and replaces a watchdog that was killed. It reports
// whether the rules may have been lifted since the last call, in which case the
// caller puts them back.
func (d *Dog) Renew() (lapsed bool, err error) {
	select {
	case <-d.exited:
		d.orders.Close()
		if err := d.spawn(); err != nil {
			return false, err
		}
	default:
	}
	// A watchdog that has just died is replaced at the next call.
	if err := d.send(renew); err != nil && !errors.Is(err, syscall.EPIPE) {
		return false, fmt.Errorf("the watchdog does not listen: %w", err)
	}
	return d.lapsed.Swap(false), nil
}

// Stop ends the watchdog. Unless the caller has cleaned up, it does so first.
func (d *Dog) Stop(cleaned bool) {
	if cleaned {
		_ = d.send(dismiss) // failing that, it only cleans again
	}
	d.orders.Close()
	select {
	case <-d.exited:
	case <-time.After(10 * time.Second): // it is frozen, and will end when thawed
	}
}

func (d *Dog) send(order byte) error {
	if err := d.orders.SetWriteDeadline(time.Now().Add(capture.LeaseTerm)); err != nil {
		return err
	}
	_, err := d.orders.Write([]byte{order})
	return err
}
