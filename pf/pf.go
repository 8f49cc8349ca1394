// Package pf diverts connections with the system's packet filter: pf on macOS,
// and on Linux nftables or, where only that works, iptables.
//
// It changes no rule but its own. Which connections to decrypt, and what to do
// with them, is left to the caller.
package pf

import (
	"errors"
	"net/netip"
	"os"
	"strconv"
	"sync/atomic"

	"github.com/hmeter/hmeter/attribution"
	"github.com/hmeter/hmeter/internal/base/reexec"
	"github.com/hmeter/hmeter/internal/capture"
	"github.com/hmeter/hmeter/internal/capture/divert"
)

var initCalled atomic.Bool

// Init must be called at the top of main, before anything that has an effect.
// The backend starts the program's own executable again, as root, for helpers
// such as the watchdog that lifts the rules when the program freezes or dies. In
// a helper, Init does that work and exits. Otherwise it returns at once.
func Init() {
	reexec.Dispatch(jobs...)
	initCalled.Store(true)
}

// Start begins to divert connections, and needs root and [Init]. If the system lacks
// what it takes, the error wraps errors.ErrUnsupported. A failure leaves nothing behind.
func Start(o Options) (Backend, error) {
	if !initCalled.Load() {
		return nil, errors.New("the watchdog has no entry point: call pf.Init at the top of main")
	}
	return start(o, newRules)
}

// Sweep removes the rules of daemons that are gone. It leaves alone those of one
// that is running or draining.
func Sweep(stateDir string) error { return sweep(stateDir) }

func start(o capture.Options, open func(capture.Options, *capture.Loopback) (divert.Rules, error)) (capture.Backend, error) {
	o = divert.Defaults(o)
	listener, err := capture.Listen()
	if err != nil {
		return nil, err
	}
	rules, err := open(o, listener)
	if err != nil {
		return nil, errors.Join(err, listener.Close())
	}
	return divert.Start(divert.Config{Options: o, Listener: listener, Rules: rules, Bypass: bypass})
}

// ifDead calls remove unless this user listens on that port of 127.0.0.1. Rules
// that can outlive their daemon are named for its port, which it holds until it
// has drained.
func ifDead(port string, remove func() error) error {
	n, err := strconv.ParseUint(port, 10, 16)
	if err != nil {
		return nil // not a name that hmeter gives
	}
	listener := netip.AddrPortFrom(netip.AddrFrom4([4]byte{127, 0, 0, 1}), uint16(n))
	socket, err := attribution.FindSocket(listener, netip.AddrPort{})
	if errors.Is(err, attribution.ErrNoSocket) || err == nil && socket.UID != os.Geteuid() {
		return remove()
	}
	return err
}
