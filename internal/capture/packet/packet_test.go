package packet

import (
	"bytes"
	"math/rand/v2"
	"net/netip"
	"os/exec"
	"strings"
	"testing"

	"github.com/google/gopacket"
	"github.com/google/gopacket/layers"
)

// build has gopacket's own layers make a packet, to compare with.
func build(t testing.TB, protocol layers.IPProtocol, src, dst netip.AddrPort, payload []byte) []byte {
	var ip interface {
		gopacket.NetworkLayer
		gopacket.SerializableLayer
	} = &layers.IPv6{Version: 6, HopLimit: 64, NextHeader: protocol, SrcIP: src.Addr().AsSlice(), DstIP: dst.Addr().AsSlice()}
	if src.Addr().Is4() {
		ip = &layers.IPv4{Version: 4, TTL: 64, Protocol: protocol, SrcIP: src.Addr().AsSlice(), DstIP: dst.Addr().AsSlice()}
	}
	var transport interface {
		gopacket.SerializableLayer
		SetNetworkLayerForChecksum(gopacket.NetworkLayer) error
	} = &layers.UDP{SrcPort: layers.UDPPort(src.Port()), DstPort: layers.UDPPort(dst.Port())}
	if protocol == TCP {
		mss := layers.TCPOption{OptionType: layers.TCPOptionKindMSS, OptionData: []byte{5, 180}}
		transport = &layers.TCP{SrcPort: layers.TCPPort(src.Port()), DstPort: layers.TCPPort(dst.Port()), SYN: true, Options: []layers.TCPOption{mss}}
	}
	buf := gopacket.NewSerializeBuffer()
	if err := transport.SetNetworkLayerForChecksum(ip); err != nil {
		t.Fatal(err)
	}
	if err := gopacket.SerializeLayers(buf, gopacket.SerializeOptions{FixLengths: true, ComputeChecksums: true}, ip, transport, gopacket.Payload(payload)); err != nil {
		t.Fatal(err)
	}
	return buf.Bytes()
}

func TestAgreesWithGopacketsLayers(t *testing.T) {
	source := rand.NewChaCha8([32]byte{1})
	random := func(n int) []byte {
		b := make([]byte, n)
		_, _ = source.Read(b)
		return b
	}
	p := New()
	for i := range 2000 {
		end := func() netip.AddrPort {
			addr, _ := netip.AddrFromSlice(random([]int{4, 16}[i%2]))
			return netip.AddrPortFrom(addr, uint16(source.Uint64()))
		}
		src, dst, payload := end(), end(), random(i/2%300)
		b := build(t, TCP, src, dst, payload)
		if !p.Decode(b) || p.Src != src || p.Dst != dst {
			t.Fatalf("%x: got the ends of %+v", b, p)
		}
		if p.Protocol != TCP || !Opens(p.Flags) || !bytes.Equal(p.Payload, payload) {
			t.Fatalf("%x: got %+v", b, p)
		}
		src, dst = end(), end()
		p.Readdress(src, dst)
		if !bytes.Equal(b, build(t, TCP, src, dst, payload)) {
			t.Fatalf("%s to %s: readdressed as %x", src, dst, b)
		}
		b = AppendUDP(nil, src, dst, payload)
		if !bytes.Equal(b, build(t, UDP, src, dst, payload)) {
			t.Fatalf("%s to %s: built %x", src, dst, b)
		}
		// Ethernet pads short frames.
		if !p.Decode(append(b, 0, 0)) || p.Src != src || p.Flags != 0 || !bytes.Equal(p.Payload, payload) {
			t.Fatalf("%x: got %+v", b, p)
		}
		if p.Decode(b[:len(b)-1]) {
			t.Fatalf("%x was taken for whole", b[:len(b)-1])
		}
	}
}

func FuzzDecode(f *testing.F) {
	for _, end := range []string{"192.0.2.1:80", "[2001:db8::1]:80"} {
		at := netip.MustParseAddrPort(end)
		f.Add(build(f, TCP, at, at, []byte("x")))
		f.Add(build(f, UDP, at, at, []byte("x")))
	}
	p := New()
	p.parser.IgnorePanic = true
	f.Fuzz(func(t *testing.T, b []byte) {
		b = bytes.Clone(b)
		if !p.Decode(b) || p.Protocol != TCP {
			return
		}
		src, dst := p.Dst, p.Src
		p.Readdress(src, dst)
		if !p.Decode(b) || p.Src != src || p.Dst != dst {
			t.Errorf("%x: got %+v", b, p)
		}
	})
}

func TestHmeterDoesNotLinkGopacketsLayers(t *testing.T) {
	out, err := exec.Command("go", "list", "-deps", "../../../cmd/hmeter", "../../../pf", "../../../tun").Output()
	if err != nil || strings.Contains(string(out), "gopacket/layers") {
		t.Errorf("it is linked, and slows every command; or the listing failed: %v", err)
	}
}
