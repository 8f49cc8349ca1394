package pf

import (
	"fmt"
	"os"
	"unsafe"

	"golang.org/x/sys/unix"

	"github.com/hmeter/hmeter/internal/base/reexec"
	"github.com/hmeter/hmeter/internal/capture"
	"github.com/hmeter/hmeter/internal/capture/divert"
)

// macOS does not show why a connection bypassed the anchor.
const bypass capture.Cause = 0

var jobs = []reexec.Job{anchorWatchdog.Job()}

func newRules(o capture.Options, l *capture.Loopback) (divert.Rules, error) {
	device, err := os.Open("/dev/pf")
	if err != nil {
		return nil, err
	}
	rules, err := newAnchor(o, l, pfDevice{device})
	if err != nil {
		device.Close()
	}
	return rules, err
}

func sweep(stateDir string) error { return sweepAnchors(stateDir) }

type pfDevice struct{ *os.File }

func (d pfDevice) lookup(n *natlook) error {
	raw, err := d.SyscallConn()
	if err != nil {
		return err
	}
	var errno unix.Errno
	if err := raw.Control(func(fd uintptr) {
		//nolint:staticcheck // x/sys has no wrapper for this argument
		_, _, errno = unix.Syscall(unix.SYS_IOCTL, fd, diocNatlook, uintptr(unsafe.Pointer(n)))
	}); err != nil {
		return err
	}
	if errno != 0 {
		return fmt.Errorf("DIOCNATLOOK: %w", errno)
	}
	return nil
}
