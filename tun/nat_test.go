package tun

import (
	"net/netip"
	"testing"

	"github.com/hmeter/hmeter/internal/capture/packet"
)

var provider = netip.MustParseAddrPort("198.51.100.5:443")

const listenerPort = 9000

// send translates a packet from a client's port to the provider.
func send(n *nat, port uint16, flags uint8) (src, dst netip.AddrPort, ok bool) {
	local, _ := n.id.ends(true)
	return n.translate(netip.AddrPortFrom(local, port), provider, flags, func(netip.AddrPort) (uint16, bool) { return listenerPort, false })
}

func TestNATThereAndBack(t *testing.T) {
	n := newNAT(7)
	if _, _, ok := send(n, 1000, packet.ACK); ok {
		t.Error("a packet of no flow was passed")
	}
	peer, listener, _ := send(n, 1000, packet.SYN)
	if again, _, _ := send(n, 1000, packet.SYN); again != peer || listener.Port() != listenerPort || !n.unanswered(provider) {
		t.Errorf("a repeated SYN came from %s, the first from %s", again, peer)
	}
	client := netip.AddrPortFrom(listener.Addr(), 1000)
	if src, dst, ok := n.translate(listener, peer, packet.SYN|packet.ACK, nil); !ok || src != provider || dst != client || n.unanswered(provider) {
		t.Errorf("the reply goes from %s to %s", src, dst)
	}
	if _, _, ok := n.translate(client, peer, packet.RST, nil); ok {
		t.Error("another port spoke for the listener")
	}
	if src, dst, err := n.origin(peer, false); err != nil || src != client || dst != provider {
		t.Errorf("origin: %s, %s, %v", src, dst, err)
	}
	if _, _, err := n.origin(netip.AddrPortFrom(listener.Addr(), peer.Port()), false); err == nil {
		t.Error("a connection that did not come from the peer has an origin")
	}
	send(n, 1000, packet.RST)
	if next, _, _ := send(n, 1000, packet.SYN); next == peer {
		t.Error("a new connection from the same port has the old one's key")
	}
}

func TestNATKeepsQuietStreamsAndForgetsTheRest(t *testing.T) {
	const quiet, halfClosed, ended, vanished = 1, 2, 3, 4
	n := newNAT(7)
	for _, port := range []uint16{quiet, halfClosed, ended, vanished} {
		send(n, port, packet.SYN)
	}
	send(n, halfClosed, packet.FIN|packet.ACK)
	send(n, ended, packet.RST)
	for range 1000 {
		n.sweep(func(src, _ netip.AddrPort) bool { return src.Port() != vanished })
	}
	for port, want := range map[uint16]bool{quiet: true, halfClosed: true, ended: false, vanished: false} {
		if _, _, ok := send(n, port, packet.ACK); ok != want {
			t.Errorf("flow %d: known is %v", port, ok)
		}
	}
}

func TestNATKeysGoRoundALiveFlow(t *testing.T) {
	n := newNAT(7)
	live, _, _ := send(n, 1, packet.SYN)
	for i := range 70_000 {
		port := uint16(2 + i%60_000)
		if peer, _, ok := send(n, port, packet.SYN); !ok || peer == live || peer.Port() == 0 {
			t.Fatalf("connection %d came from %s", i, peer)
		}
		send(n, port, packet.RST)
	}
	if peer, _, _ := send(n, 1, packet.ACK); peer != live {
		t.Errorf("the live flow now comes from %s", peer)
	}
}

func TestInstancesShareNoAddress(t *testing.T) {
	seen := map[netip.Addr]bool{}
	for id := range instance(instances) {
		for _, is4 := range []bool{true, false} {
			local, peer := id.ends(is4)
			seen[local], seen[peer] = true, true
		}
	}
	if len(seen) != 4*instances {
		t.Errorf("%d addresses", len(seen))
	}
}
