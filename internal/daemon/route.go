package daemon

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"io"
	"net"
	"net/netip"
	"path/filepath"
	"sync"
	"time"

	"golang.org/x/sys/unix"

	"github.com/hmeter/hmeter/attribution"
	"github.com/hmeter/hmeter/ebpf/tap"
	"github.com/hmeter/hmeter/internal/base/memo"
	"github.com/hmeter/hmeter/internal/data/config"
	"github.com/hmeter/hmeter/internal/engine/rejection"
	"github.com/hmeter/hmeter/tlsmitm"
	"github.com/hmeter/hmeter/tlsmitm/trust"
)

func init() { addFeature(startRouting) }

// routing is what route remembers.
type routing struct {
	rejections *rejection.History
	routed     set[*flow] // TLS connections to providers, however they are read
	unread     set[*flow] // those that are spliced with no tap
	// direct holds the processes that have connected past the proxy in their variables.
	direct *memo.Map[attribution.ID, bool]
	// noted holds the two ends of each open connection that has been made a gap.
	noted *memo.Map[[2]netip.AddrPort, *sync.Once]
}

func startRouting(d *daemon) (stop func(), err error) {
	d.routing.direct, d.routing.noted = memo.New[attribution.ID, bool](1024), memo.New[[2]netip.AddrPort, *sync.Once](1024)
	if d.routing.rejections, err = rejection.Load(filepath.Join(d.paths.State(), "clients.json"), time.Now); err != nil {
		d.log.Warn("the clients that rejected the CA were forgotten", "error", err)
	}
	return d.saveRejections, nil
}

func (d *daemon) saveRejections() {
	if err := d.routing.rejections.Save(); err != nil {
		d.log.Warn("save which clients accept the CA", "error", err)
	}
}

// An obstacle is why a connection is not terminated, in the words of a gap.
type obstacle struct{ reason, detail, fix string }

// A plan is how the connections of one process to one host are to be read. With
// both ways open, the tap is tried first.
type plan struct {
	tap, terminate bool
	forced         bool
	obstacle       // set unless terminate is
	runtime        string
	client         rejection.Client // set if terminate is
}

func (d *daemon) plan(p *attribution.Process, host string) plan {
	v := d.trust.Predict(p, d.ca.Issuer(host), host)
	via := d.config.ForcedRoute(p.Exe, p.Program, host)
	pl := plan{runtime: v.Runtime, forced: via != "", obstacle: obstacle{string(v.Reason), v.Detail, v.Fix}}
	switch {
	case v.Reason == trust.Browser:
		return pl
	case via == config.ViaPass, via == config.ViaTap:
		pl.tap = via == config.ViaTap
		pl.obstacle = obstacle{"forced route", fmt.Sprintf("a [[route]] of the config has via = %q", via), "change or remove that route, then run `sudo hmeter up`"}
		return pl
	case !v.Trusts && !pl.forced:
		pl.tap = true
		return pl
	}
	pl.client = rejection.ClientOf(p, v.Runtime)
	if cause, earlier := d.routing.rejections.PassCause(pl.client); cause != "" && (!earlier || !pl.forced) {
		pl.tap, pl.obstacle = true, rejected(p, cause, earlier)
		return pl
	}
	pl.tap, pl.terminate = v.Unsure && !pl.forced, true
	return pl
}

func rejected(p *attribution.Process, cause rejection.Cause, earlier bool) obstacle {
	who := "it"
	if earlier {
		who = "an earlier run"
	}
	switch cause {
	case rejection.Challenge:
		return obstacle{"bot challenge", who + " got a bot challenge from the provider's CDN through the relay", addRoute(p, config.ViaTap)}
	case rejection.Mismatch:
		return obstacle{"unreadable protocol", who + " had TLS settings that the relay could not serve", "use the client's default TLS settings, then " + addRoute(p, config.ViaTLS)}
	}
	did := map[rejection.Cause]string{rejection.Alert: " refused", rejection.HangUp: " hung up on"}[cause]
	fix := fmt.Sprintf("%s, so that it is never shown the CA; or make it trust the CA, and use via = %q", addRoute(p, config.ViaTap), config.ViaTLS)
	return obstacle{"rejected", who + did + " hmeter's certificate, so it may bring its own roots", fix}
}

func addRoute(p *attribution.Process, via string) string {
	return fmt.Sprintf("add [[route]] with exe = %q and via = %q to the config", p.Program, via)
}

// route meters a TLS connection to a provider in the safest way that it allows,
// and else splices it and notes a gap.
func (d *daemon) route(f *flow) {
	d.routing.routed.add(f)
	defer d.routing.routed.remove(f)
	p := f.who.process
	if p == nil {
		d.pass(f, obstacle{"unknown process", "it has exited, or is outside hmeter's PID namespace", "run hmeter outside any container"})
		return
	}
	if proxyOf(p, f.host) != nil {
		d.routing.direct.Put(p.ID, true)
	}
	pl := d.plan(p, f.host)
	defer d.heedForwarding(f, &pl)()
	d.carryOut(f, pl)
}

func (d *daemon) carryOut(f *flow, pl plan) {
	p := f.who.process
	if pl.terminate {
		if err := d.terminator.Check(f.hello); err != nil {
			pl.tap, pl.terminate = true, false
			pl.obstacle = obstacle{"unreadable protocol", err.Error(), "use the client's default TLS settings"}
		}
	}
	if pl.terminate && f.gated { // only then can hmeter answer
		pl.tap = false
	}
	if !pl.terminate && d.offline(f.who) && d.turnAway(f, pl.obstacle) { // a budget judges a tapped flow by its requests
		return
	}
	if pl.tap {
		err := d.spliceTapped(f)
		if errors.Is(err, tap.ErrNeedsAttach) && (pl.forced || d.attachedByHand(f.who)) {
			if _, err = d.joinTap(d.ctx, p); err == nil {
				err = d.spliceTapped(f)
			}
		}
		if err == nil {
			return
		}
		pl.obstacle = pl.withoutTap(p, err)
	}
	if pl.terminate {
		d.terminate(f, pl.client)
	} else {
		d.pass(f, pl.obstacle)
	}
}

// withoutTap adds why the tap could not step in.
func (o obstacle) withoutTap(p *attribution.Process, err error) obstacle {
	o.detail += "; no tap: " + err.Error()
	if errors.Is(err, tap.ErrNeedsAttach) {
		o.fix = fmt.Sprintf("to tap every run, %s; to tap one that is running, `hmeter attach --pid %d`. Or %s", addRoute(p, config.ViaTap), p.PID, o.fix)
	}
	return o
}

func (d *daemon) pass(f *flow, o obstacle) {
	if d.turnAway(f, o) {
		return
	}
	d.gap(f.who, f.host, o.reason, o.detail, o.fix)
	d.routing.unread.add(f)
	defer d.routing.unread.remove(f)
	d.splice(f)
}

func (d *daemon) terminate(f *flow, c rejection.Client) {
	begun := time.Now()
	var server *tlsmitm.Stream
	var err error
	protocol := f.hello.OwnProtocol()
	if !d.offline(f.who) {
		if server, err = d.connect(f); err == nil {
			protocol = server.Protocol()
		}
	}
	_, unverified := errors.AsType[*tls.CertificateVerificationError](err)
	viaTap := fmt.Sprintf("add [[route]] with host = %q and via = \"tap\" to the config", f.host)
	switch {
	case errors.Is(err, errUnreachable):
		return
	case errors.Is(err, tlsmitm.ErrClientCertificate):
		d.pass(f, obstacle{"client certificate", err.Error(), viaTap})
		return
	case err != nil && !unverified:
		d.pass(f, obstacle{"upstream handshake", err.Error(), "if the client's own handshake works, " + viaTap})
		return
	case err != nil:
		d.pass(f, obstacle{"upstream not verified", err.Error(), "if the server has a private root, put that in the system's trust store, or " + viaTap})
		return
	}
	memory := d.routing.rejections
	done, passes := memory.BeginHandshake(c)
	done = sync.OnceFunc(done)
	defer done()
	if passes != "" {
		if server != nil {
			server.Close()
		}
		d.carryOut(f, plan{tap: true, obstacle: rejected(f.who.process, passes, false)})
		return
	}
	if f.abandoned() { // before it saw any certificate
		return
	}
	defer d.taps.exclude(f)()
	remember := func() {
		if memory.Unsaved() {
			d.pendingGaps.Go(d.saveRejections)
		}
	}
	client, err := d.answer(f, protocol)
	if err != nil {
		if cause := causeOf(err); cause != "" && d.ctx.Err() == nil && memory.Failed(c, cause, begun) {
			o := rejected(f.who.process, cause, false)
			d.gap(f.who, f.host, o.reason, o.detail, o.fix)
			remember()
		}
		return
	}
	memory.Completed(c)
	done()
	remember()
	d.carry(f, client, server, func() {
		memory.Failed(c, rejection.Challenge, begun)
		remember()
	})
}

// causeOf returns "" for a handshake whose failure says nothing of the client's trust.
func causeOf(err error) rejection.Cause {
	switch {
	case errors.Is(err, context.DeadlineExceeded), errors.Is(err, net.ErrClosed):
		return ""
	case errors.Is(err, tlsmitm.ErrRejected):
		return rejection.Alert
	case errors.Is(err, io.EOF), errors.Is(err, io.ErrUnexpectedEOF), errors.Is(err, unix.ECONNRESET), errors.Is(err, unix.EPIPE):
		return rejection.HangUp
	}
	return rejection.Mismatch
}

// abandoned reports whether the client has closed its end, without reading from it.
func (f *flow) abandoned() (gone bool) {
	err := withSocket(f.TCPConn, func(fd int) {
		n, _, err := unix.Recvfrom(fd, make([]byte, 1), unix.MSG_PEEK|unix.MSG_DONTWAIT)
		gone = n == 0 && err == nil || errors.Is(err, unix.ECONNRESET)
	})
	return gone || err != nil
}
