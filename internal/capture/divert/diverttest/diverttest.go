// Package diverttest holds what the tests of the packet backends share.
package diverttest

import (
	"errors"
	"fmt"
	"net"
	"net/netip"
	"time"

	"golang.org/x/net/icmp"
	"golang.org/x/net/ipv4"
	"golang.org/x/net/ipv6"

	"github.com/hmeter/hmeter/internal/lab"
)

const timeout = 45 * time.Second

// EchoUDP sends a datagram to a new server at dst, on the lab's internet, and back.
func EchoUDP(dst netip.AddrPort) error {
	var server *net.UDPConn
	if err := lab.OnInternet(func() (err error) {
		server, err = net.ListenUDP("udp", net.UDPAddrFromAddrPort(dst))
		return err
	}); err != nil {
		return err
	}
	defer server.Close()
	go func() {
		buf := make([]byte, 100)
		if n, from, err := server.ReadFrom(buf); err == nil {
			_, _ = server.WriteTo(buf[:n], from) // the client reports a loss
		}
	}()
	client, err := net.Dial("udp", dst.String())
	if err != nil {
		return err
	}
	defer client.Close()
	const text = "there and back"
	_, errWrite := client.Write([]byte(text))
	errDeadline := client.SetDeadline(time.Now().Add(timeout))
	buf := make([]byte, 100)
	n, err := client.Read(buf)
	err = errors.Join(errWrite, errDeadline, err)
	if err == nil && string(buf[:n]) != text {
		err = fmt.Errorf("UDP to %s came back as %q", dst, buf[:n])
	}
	return err
}

// Ping waits for one echo from addr.
func Ping(addr netip.Addr) error {
	network, request, reply := "ip6:58", icmp.Type(ipv6.ICMPTypeEchoRequest), byte(ipv6.ICMPTypeEchoReply)
	if addr.Is4() {
		network, request, reply = "ip4:1", ipv4.ICMPTypeEcho, byte(ipv4.ICMPTypeEchoReply)
	}
	conn, err := net.ListenIP(network, nil)
	if err != nil {
		return err
	}
	defer conn.Close()
	buf, err := (&icmp.Message{Type: request, Body: &icmp.Echo{ID: 1, Seq: 1}}).Marshal(nil)
	if err != nil {
		return err
	}
	_, err = conn.WriteTo(buf, &net.IPAddr{IP: addr.AsSlice()})
	err = errors.Join(err, conn.SetDeadline(time.Now().Add(timeout)))
	for buf = make([]byte, 1500); err == nil; {
		var from *net.IPAddr
		_, from, err = conn.ReadFromIP(buf)
		if err == nil && buf[0] == reply && from.IP.Equal(addr.AsSlice()) {
			return nil
		}
	}
	return fmt.Errorf("ping %s: %w", addr, err)
}

// WireGuard is a script that brings up a full tunnel with the real wg-quick. Then it
// closes the old way to a port, so that what misses the tunnel fails. All that it
// sets belongs to the lab's network namespaces.
func WireGuard(port uint16) string {
	return fmt.Sprintf(`cd /run; umask 077; wg genkey >near.key; wg genkey >far.key
	ip netns exec provider wireguard-go wgs >/dev/null 2>&1
	ip netns exec provider wg set wgs private-key far.key listen-port 51820 \
		peer "$(wg pubkey <near.key)" allowed-ips 203.0.113.2/32,2001:db8:9::2/128
	ip -n provider addr add 203.0.113.1/28 dev wgs; ip -n provider addr add 2001:db8:9::1/64 dev wgs nodad; ip -n provider link set wgs up
	printf '%%s\n' '[Interface]' "PrivateKey=$(cat near.key)" Address=203.0.113.2/32,2001:db8:9::2/128 \
		'[Peer]' "PublicKey=$(wg pubkey <far.key)" Endpoint=192.0.2.1:51820 AllowedIPs=0.0.0.0/0,::/0 >wg0.conf
	wg-quick up /run/wg0.conf >wg-quick.log 2>&1 || { cat wg-quick.log; exit 1; }
	ip netns exec provider nft 'table inet wall { chain in { type filter hook input priority 0; iifname eth0 tcp dport %d reject; }; }'`, port)
}
