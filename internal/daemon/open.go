package daemon

import (
	"context"
	"errors"
	"fmt"
	"net/netip"
	"os"
	"slices"
	"sync"

	"github.com/hmeter/hmeter/attribution"
	"github.com/hmeter/hmeter/internal/data/control"
	"github.com/hmeter/hmeter/tlsmitm/trust"
)

func init() {
	addFeature(func(d *daemon) (stop func(), err error) {
		d.onLive = append(d.onLive, d.noteOpenConnections)
		d.onAttach = append(d.onAttach, d.explainAttach)
		return nil, nil
	})
}

// An openConn is a connection to a provider that the relay does not read.
type openConn struct {
	host     string
	src, dst netip.AddrPort
	close    func() error
	passed   bool // route has made it a gap
}

// isHmeter reports whether p is this daemon, an earlier one that is draining, or
// one of hmeter's commands. What they carry is not theirs, and is metered already.
func (d *daemon) isHmeter(p *attribution.Process) bool {
	self, _ := os.Executable() // without it, only the daemons are known
	return p.Exe == self || d.isDaemon(p.PID)
}

func (d *daemon) isDaemon(pid int) bool {
	return pid == os.Getpid() || drainingSockets(d.paths)[pid] != ""
}

// undiverted leaves out the sockets that lead to the daemon. Some backends
// divert a socket without changing the address that it shows.
func (d *daemon) undiverted(sockets []attribution.Socket) []attribution.Socket {
	diverted := map[netip.AddrPort]bool{}
	for _, f := range d.flows.all() {
		diverted[f.Src] = true
	}
	return slices.DeleteFunc(sockets, func(s attribution.Socket) bool { return diverted[s.Local] })
}

// noteOpenConnections makes a gap of each provider connection that is older than capture.
func (d *daemon) noteOpenConnections() {
	if d.opts.AttachedOnly {
		return
	}
	sockets, err := attribution.Sockets(0)
	if err != nil {
		d.log.Warn("list the connections that are open", "error", err)
	}
	sockets = d.undiverted(slices.DeleteFunc(sockets, func(s attribution.Socket) bool { return d.targets.host(s.Remote) == "" }))
	d.pendingGaps.Go(func() {
		for _, s := range sockets {
			host := d.targets.host(s.Remote)
			p, err := attribution.Lookup(s.PID())
			// A browser's is more likely for another site at the same address.
			if err == nil && host != "" && !d.isHmeter(p) && !trust.IsBrowser(p) {
				d.noteOpen(p, openConn{host: host, src: s.Local, dst: s.Remote})
			}
		}
	})
}

// noteOpen makes a gap of a connection, once.
func (d *daemon) noteOpen(p *attribution.Process, c openConn) {
	d.routing.noted.Ensure([2]netip.AddrPort{c.src, c.dst}, func() *sync.Once { return new(sync.Once) }).Do(func() {
		d.gap(callerOf(p), c.host, "open before up", "it was connected to an address of this host before capture began for it",
			fmt.Sprintf("run `hmeter attach --pid %d --reconnect`, or restart it", p.PID))
	})
}

// openConns returns p's unread provider connections, and how many further HTTPS
// connections it has. Those may lead to an address that DNS no longer gives.
func (d *daemon) openConns(p *attribution.Process) (conns []openConn, others int) {
	sockets, _ := attribution.Sockets(p.PID) // one that has exited has none
	for _, s := range d.undiverted(sockets) {
		if host := d.targets.host(s.Remote); host != "" {
			conns = append(conns, openConn{host: host, src: s.Local, dst: s.Remote, close: s.Destroy})
		} else if s.Remote.Port() == 443 {
			others++
		}
	}
	routed, unread := d.routing.routed.all(), d.routing.unread.all()
	for _, f := range d.flows.all() {
		if f.PID != p.PID {
			continue
		}
		c := openConn{src: f.Src, dst: f.Dst, close: func() error { f.hangUp(); return nil }}
		if c.passed = slices.Contains(unread, f); c.passed {
			c.host = f.host
		} else if d.opts.AttachedOnly && f.Dst.Port() == 443 && !slices.Contains(routed, f) {
			c.host = d.targets.host(f.Dst) // it was spliced, since its process was not attached yet
		}
		if c.host != "" {
			conns = append(conns, c)
		}
	}
	return conns, others
}

// attachedByHand reports whether a caller is under `hmeter attach`, which is the
// user's leave to probe a Go program.
func (d *daemon) attachedByHand(c *caller) bool {
	a := d.attachments.of(c)
	return a != nil && a.run == "" && a.reads(c)
}

// likelyHost stands for the provider of a process that has not shown its own.
const likelyHost = "api.anthropic.com"

// explainAttach taps what needs it, and says how each process will be metered.
func (d *daemon) explainAttach(ctx context.Context, root *attribution.Process, req control.AttachRequest, answer *control.Attached) {
	if req.Run != "" { // it has not started its command yet
		return
	}
	const mostProcesses = 64
	family := append([]attribution.ID{root.ID}, root.Descendants()...)
	for _, id := range family[:min(len(family), mostProcesses)] {
		p, err := attribution.Lookup(id.PID)
		if err != nil || p.UID != root.UID && root.UID != 0 || id != root.ID && d.isHmeter(p) {
			continue
		}
		conns, others := d.openConns(p)
		host := likelyHost
		if len(conns) > 0 {
			host = conns[0].host
		}
		pl := d.plan(p, host)
		if id != root.ID && pl.runtime == "" && len(conns) == 0 {
			continue // a shell or a tool, most likely
		}
		name := fmt.Sprintf("%s (pid %d)", p.Program, p.PID)
		if isShell(p) && len(conns) == 0 {
			answer.Lines = append(answer.Lines, name+" is a shell. Each program that it starts is metered if it can be, and else shows in `hmeter gaps`.")
			continue
		}
		var joined tapJoin
		hidden := d.hiding(p, host)
		if pl.tap || pl.terminate && (len(conns) > 0 || others > 0 || hidden != nil) {
			joined.library, joined.err = d.joinTap(ctx, p)
		}
		if hidden != nil && (pl.tap || pl.terminate) {
			answer.Lines = append(answer.Lines, hidden.describe(name, joined)...)
		} else {
			answer.Lines = append(answer.Lines, describePlan(name, pl, joined)...)
		}
		lines, left := handleOpen(conns, joined.library != "", req.Reconnect, pl.terminate)
		answer.Lines = append(answer.Lines, lines...)
		for _, c := range left {
			if !c.passed && !trust.IsBrowser(p) {
				d.noteOpen(p, c)
			}
		}
		if others > 0 && (joined.library != "" || pl.terminate) {
			answer.Lines = append(answer.Lines, fmt.Sprintf("  Its other HTTPS connections (%d) lead to no address that hmeter knows as a provider's. If its calls do not show, restart it.", others))
		}
	}
	if len(family) > mostProcesses {
		answer.Lines = append(answer.Lines, fmt.Sprintf("Only the first %d processes were examined; the others are when they next connect.", mostProcesses))
	}
}

// A tapJoin is the outcome of joining the tap. It is zero if that was not tried.
type tapJoin struct {
	library string
	err     error
}

func describePlan(name string, pl plan, joined tapJoin) []string {
	switch {
	case pl.tap && joined.library != "":
		return []string{fmt.Sprintf("%s is metered by the tap, which reads its calls in %s. It needs no restart.", name, joined.library)}
	case pl.terminate && pl.forced:
		return []string{name + " is metered by the relay, as a route in the config says."}
	case pl.terminate:
		return []string{name + " trusts hmeter's CA, so its new connections are metered by the relay."}
	}
	why := pl.detail
	if joined.err != nil {
		why += "; no tap: " + joined.err.Error()
	}
	return []string{
		fmt.Sprintf("%s cannot be metered: %s.", name, why),
		"  It keeps working, and its calls show in `hmeter gaps`. Fix: " + pl.fix + ".",
	}
}

func isShell(p *attribution.Process) bool {
	return slices.Contains([]string{"sh", "bash", "dash", "zsh", "fish", "ksh", "nu", "tcsh", "tmux", "screen"}, p.Program)
}

// handleOpen lists the connections, or closes them if that was asked for and
// the ones that replace them will be metered. It returns those that stay open.
func handleOpen(conns []openConn, tapped, reconnect, relayed bool) (lines []string, left []openConn) {
	if len(conns) == 0 {
		return nil, nil
	}
	for _, c := range conns {
		const closed = "was closed"
		state := "is open"
		if reconnect && (tapped || relayed) {
			if err := c.close(); err != nil && !errors.Is(err, attribution.ErrNoSocket) {
				state = fmt.Sprintf("could not be closed (%v); restart the program", err)
			} else {
				state = closed
			}
		}
		if state != closed {
			left = append(left, c)
		}
		lines = append(lines, fmt.Sprintf("  Its connection to %s (%s) %s.", c.host, c.dst, state))
	}
	const advice = " Attach again with --reconnect, between calls, to close what is open."
	switch {
	case !tapped && !relayed:
		if reconnect {
			lines = append(lines, "  Nothing was closed, since a new connection would not be metered either.")
		}
	case reconnect:
	case tapped:
		lines = append(lines, "  HTTP/1.1 is metered from its next request. HTTP/2 and WebSockets cannot be read from the middle."+advice)
	default:
		lines = append(lines, "  A connection cannot be metered from the middle."+advice)
	}
	return lines, left
}
