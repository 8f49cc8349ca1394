package pf

import (
	"errors"
	"fmt"
	"os"

	"github.com/hmeter/hmeter/internal/base/reexec"
	"github.com/hmeter/hmeter/internal/capture"
	"github.com/hmeter/hmeter/internal/capture/divert"
)

// A packet can be marked by another rule, though its socket is not.
const bypass = capture.MarkedSocket

// noNftablesVar, when set, makes the backend use the iptables command.
const noNftablesVar = "HMETER_NO_NFTABLES"

var jobs = []reexec.Job{iptablesWatchdog.Job(), divert.SocketJob}

func newRules(o capture.Options, l *capture.Loopback) (divert.Rules, error) {
	if os.Getenv(noNftablesVar) != "" {
		return newIptables(o, l)
	}
	rules, errNft := newNftables(l)
	if !errors.Is(errNft, errors.ErrUnsupported) {
		return rules, errNft
	}
	o.Log.Info("using the iptables command", "reason", errNft)
	rules, err := newIptables(o, l)
	if err != nil {
		return nil, fmt.Errorf("%w; and %w", errNft, err)
	}
	return rules, nil
}

// The kernel removes an nftables table itself, so only iptables needs sweeping.
func sweep(string) error { return sweepIptables() }
