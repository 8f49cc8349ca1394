package daemon

import (
	"fmt"

	"github.com/hmeter/hmeter/attribution"
	"github.com/hmeter/hmeter/ebpf/tap"
	"github.com/hmeter/hmeter/internal/data/config"
	"github.com/hmeter/hmeter/internal/engine/rejection"
	"github.com/hmeter/hmeter/tlsmitm/trust"
)

// heedForwarding changes the plan if the flow's process is a proxy and the hello
// another program's. It is that program which would be shown the certificate, and
// nothing was predicted of it. Call release when the flow has ended.
func (d *daemon) heedForwarding(f *flow, pl *plan) (release func()) {
	p := f.who.process
	if !pl.terminate && (pl.forced || !pl.tap) {
		return func() {}
	}
	tunnels := p.Tunnels(len(f.hello.Raw))
	var excluded []func()
	forwards := func(detail string) {
		pl.tap, pl.terminate = false, false
		pl.obstacle = obstacle{"forwarded", detail, fmt.Sprintf(
			"put %s in the client's NO_PROXY, or attach the client, which meters its HTTP/1.1 calls. If every client trusts the CA, or this is no proxy, %s", f.host, addRoute(p, config.ViaTLS))}
	}
	switch {
	case pl.forced:
		for _, s := range tunnels {
			client := clientOf(s)
			if client == nil {
				continue
			}
			if trust.IsBrowser(client) {
				forwards("it forwards a browser's TLS, which is never decrypted")
				break
			}
			// The client may be attached, and its tap must not count these calls too.
			excluded = append(excluded, d.taps.Exclude(tap.Conn{PID: client.PID, Src: s.Remote, Dst: s.Local, Hello: f.hello.Raw}))
		}
	case rejection.ForeignHello(pl.runtime, f.hello.Extensions()):
		forwards(fmt.Sprintf("the TLS hello is not %s's own, so it forwards that of another program, or has a further TLS library", pl.runtime))
	case len(tunnels) > 0:
		forwards("it seems to forward the TLS of another program, which may not trust the CA")
		// A server that makes calls of its own can look the same by chance.
		pl.tap, f.suspicion = true, new(pl.obstacle)
	}
	return func() {
		for _, release := range excluded {
			release()
		}
	}
}

// clientOf returns the process at the other end of a connection, or nil if that
// is not on this machine.
func clientOf(s attribution.Socket) *attribution.Process {
	peer, err := attribution.FindSocket(s.Remote, s.Local)
	if err != nil {
		return nil
	}
	p, _ := attribution.Lookup(peer.PID()) // it may have exited
	return p
}
