package daemon

import (
	"cmp"
	"slices"

	"github.com/hmeter/hmeter/attribution"
	"github.com/hmeter/hmeter/internal/capture"
	"github.com/hmeter/hmeter/internal/data/control"
	"github.com/hmeter/hmeter/store"
)

// gap notes a connection to host that is not metered. It does not block.
func (d *daemon) gap(c *caller, host, reason, detail, fix string) {
	origin := d.origin(c)
	d.pendingGaps.Go(func() {
		o := origin()
		d.tallyRun(o.Run, func(t *control.RunTally) { t.Gaps++ })
		d.store.PutGap(store.Gap{
			PID: o.PID, Exe: o.Exe, Program: o.Program, User: o.User, Project: o.Project,
			Host: host, Reason: reason, Detail: detail, Fix: fix,
		})
	})
}

// missed takes a connection that a backend let go direct. Its server name was
// not seen, so it may have been for another site at the same address.
func (d *daemon) missed(m capture.Miss) {
	process, _ := attribution.Lookup(m.PID)
	c := &caller{Client: m.Client, process: process}
	if slices.Contains(selfTestTargets, m.Dst) || d.opts.AttachedOnly && d.attachments.of(c) == nil {
		return
	}
	reason, detail, fix := "not diverted", "", ""
	switch m.Cause {
	case capture.BeatLearning:
		detail, fix = "it connected before hmeter had read the DNS answer", "its next connection is metered; `sudo hmeter up --all-https` misses none"
	case capture.EgressFilter:
		detail, fix = "its cgroup filters traffic by address, and diverting it would upset that", "run it without IPAddressDeny, IPAddressAllow and IPAccounting"
	case capture.MarkedSocket:
		detail, fix = "its socket carries a firewall mark, which hmeter could not keep", "run it without a socket mark"
	case capture.DeviceBound:
		detail, fix = "its socket is bound to a device or address", "let it connect without choosing an interface"
	case capture.LocalServer:
		detail, fix = "the tun backend cannot divert a server on this machine", "use another backend: `sudo hmeter up --backend auto`"
	case capture.LeaseLapsed:
		detail, fix = "the daemon was frozen or overloaded", "see `hmeter status` and `hmeter logs`"
	}
	d.gap(c, cmp.Or(m.Host, d.targets.host(m.Dst), m.Dst.Addr().String()), reason, detail, fix)
}
