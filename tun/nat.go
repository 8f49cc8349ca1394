package tun

import (
	"errors"
	"net/netip"
	"sync"
	"time"

	"github.com/hmeter/hmeter/internal/capture/packet"
)

const (
	// A flow that has ended is forgotten once it is quiet for a whole sweep. One
	// that has not is looked up in the kernel at every so many quiet sweeps.
	sweepEvery  = 15 * time.Second
	lookUpEvery = 8
)

type ends struct{ src, dst netip.AddrPort }

// A flow is a client's connection. The listener sees it come from the peer's
// address, with key for a port.
type flow struct {
	ends
	key      uint16
	listener uint16 // its port
	passed   bool   // it is not for a target

	answered               bool
	clientDone, serverDone bool
	quiet                  int // sweeps since its last packet
}

func (f *flow) ended() bool { return f.clientDone && f.serverDone }

// A nat is the table of flows.
type nat struct {
	id instance

	mu     sync.Mutex // guards the rest and every flow; released to ask the kernel
	byEnds map[ends]*flow
	byKey  map[uint16]*flow
	last   uint16 // keys are given out in turn, so that each is reused as late as possible
}

func newNAT(id instance) *nat {
	return &nat{id: id, byEnds: map[ends]*flow{}, byKey: map[uint16]*flow{}}
}

// translate returns the new ends of a packet from the device's address, or false
// to drop it. listenerFor is asked about each new flow.
func (n *nat) translate(src, dst netip.AddrPort, flags uint8,
	listenerFor func(dst netip.AddrPort) (port uint16, passed bool),
) (newSrc, newDst netip.AddrPort, ok bool) {
	local, peer := n.id.ends(src.Addr().Is4())
	n.mu.Lock()
	defer n.mu.Unlock()
	if dst.Addr() == peer {
		f := n.byKey[dst.Port()]
		if f == nil || f.listener != src.Port() || f.src.Addr() != local {
			return src, dst, false
		}
		f.answered = f.answered || flags&packet.RST == 0
		f.note(flags, &f.serverDone)
		return f.dst, f.src, true
	}
	f := n.byEnds[ends{src, dst}]
	if packet.Opens(flags) && (f == nil || f.clientDone || f.serverDone) {
		n.forget(f)
		f = n.add(ends{src, dst})
		if f != nil {
			f.listener, f.passed = listenerFor(dst)
		}
	}
	if f == nil {
		return src, dst, false
	}
	f.note(flags, &f.clientDone)
	return netip.AddrPortFrom(peer, f.key), netip.AddrPortFrom(local, f.listener), true
}

func (f *flow) note(flags uint8, senderDone *bool) {
	f.quiet = 0
	*senderDone = *senderDone || flags&packet.FIN != 0
	if flags&packet.RST != 0 {
		f.clientDone, f.serverDone = true, true
	}
}

// add returns nil if every key belongs to a flow that has not ended.
func (n *nat) add(e ends) *flow {
	for range 1 << 16 {
		n.last++
		if old := n.byKey[n.last]; n.last != 0 && (old == nil || old.ended()) {
			n.forget(old)
			f := &flow{ends: e, key: n.last}
			n.byEnds[e], n.byKey[f.key] = f, f
			return f
		}
	}
	return nil
}

func (n *nat) forget(f *flow) {
	if f != nil && n.byKey[f.key] == f {
		delete(n.byEnds, f.ends)
		delete(n.byKey, f.key)
	}
}

// origin returns the client's ends of a connection that a listener took from remote.
func (n *nat) origin(remote netip.AddrPort, passed bool) (src, dst netip.AddrPort, err error) {
	n.mu.Lock()
	defer n.mu.Unlock()
	f := n.byKey[remote.Port()]
	if _, peer := n.id.ends(remote.Addr().Is4()); remote.Addr() != peer || f == nil || f.passed != passed {
		return src, dst, errors.New("it did not come through the device")
	}
	return f.src, f.dst, nil
}

// unanswered reports whether the last flow to dst got no answer from the listener.
func (n *nat) unanswered(dst netip.AddrPort) bool {
	n.mu.Lock()
	defer n.mu.Unlock()
	var last *flow
	for _, f := range n.byKey {
		if f.dst == dst && (last == nil || n.last-f.key < n.last-last.key) {
			last = f
		}
	}
	return last != nil && !last.answered
}

// waiting returns the clients that have had no answer from the listener.
func (n *nat) waiting() (clients []ends) {
	n.mu.Lock()
	defer n.mu.Unlock()
	for _, f := range n.byKey {
		if !f.answered && !f.ended() {
			clients = append(clients, f.ends)
		}
	}
	return clients
}

// sweep forgets flows that are over. A quiet stream stays for as long as exists
// says that its client has a socket.
func (n *nat) sweep(exists func(src, dst netip.AddrPort) bool) {
	var toLookUp []*flow
	n.mu.Lock()
	for _, f := range n.byKey {
		f.quiet++
		if f.quiet > 1 && f.ended() {
			n.forget(f)
		} else if f.quiet%lookUpEvery == 0 {
			toLookUp = append(toLookUp, f)
		}
	}
	n.mu.Unlock()
	for _, f := range toLookUp {
		if !exists(f.src, f.dst) {
			n.mu.Lock()
			if f.quiet > 0 {
				n.forget(f)
			}
			n.mu.Unlock()
		}
	}
}
