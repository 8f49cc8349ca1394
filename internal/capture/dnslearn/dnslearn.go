// Package dnslearn watches a copy of the machine's packets for DNS answers that
// name providers, and for connections that leave the machine.
//
// The resolver gets its answer at the same moment, so a connection can be made
// before the address is diverted. Both are read in the order that they passed,
// which is how such a connection is recognised.
package dnslearn

import (
	"encoding/binary"
	"log/slog"
	"net/netip"
	"strings"
	"time"

	"golang.org/x/net/dns/dnsmessage"

	"github.com/hmeter/hmeter/internal/capture"
	"github.com/hmeter/hmeter/internal/capture/packet"
)

// An Answer is an address of a wanted name.
type Answer struct {
	Host string
	Dst  netip.AddrPort // with the port of the Name that matched
	TTL  time.Duration
}

// Config says what to look for. Its functions are never called at once for one
// interface, and hold up the packets that follow.
type Config struct {
	Names []capture.Name

	// Answered gets the addresses of one DNS message.
	Answered func([]Answer)

	// Connected gets each SYN to a watched port, but for those on Device, and on
	// Linux those with Mark. On macOS lo0 stands in for a missing Device.
	Connected func(src, dst netip.AddrPort)
	Device    string
	Mark      uint32

	Log *slog.Logger
}

const dnsPort = 53

// A reader decodes the packets of one goroutine.
type reader struct {
	Config
	packet *packet.Packet
}

func newReader(c Config) *reader { return &reader{c, packet.New()} }

// read takes an IP packet. A SYN counts only on its way out.
func (r *reader) read(b []byte, leaving bool) {
	switch p := r.packet; {
	case !p.Decode(b):
	case packet.Opens(p.Flags):
		if leaving {
			r.Connected(p.Src, p.Dst)
		}
	case p.Src.Port() == dnsPort:
		// Over TCP, some servers send the length in a segment of its own.
		message := p.Payload
		if p.Protocol == packet.TCP && len(message) > 2 && int(binary.BigEndian.Uint16(message)) == len(message)-2 {
			message = message[2:]
		}
		if answers := r.answers(message); len(answers) > 0 {
			r.Answered(answers)
		}
	}
}

// answers takes every address of a message about a wanted name, so CNAME chains
// need no following.
func (r *reader) answers(message []byte) (answers []Answer) {
	var dns dnsmessage.Parser
	if header, err := dns.Start(message); err != nil || !header.Response {
		return nil
	}
	question, err := dns.Question()
	if err != nil || dns.SkipAllQuestions() != nil {
		return nil
	}
	host := strings.ToLower(strings.TrimSuffix(question.Name.String(), "."))
	var ports []uint16
	for _, name := range r.Names {
		if matches(name, host) {
			ports = append(ports, name.Port)
		}
	}
	for len(ports) > 0 {
		record, err := dns.Answer()
		if err != nil {
			break
		}
		var addr netip.Addr
		switch body := record.Body.(type) {
		case *dnsmessage.AResource:
			addr = netip.AddrFrom4(body.A)
		case *dnsmessage.AAAAResource:
			addr = netip.AddrFrom16(body.AAAA).Unmap()
		}
		// A blocklist answers with loopback or the unspecified address.
		if !addr.IsGlobalUnicast() {
			continue
		}
		for _, port := range ports {
			answers = append(answers, Answer{host, netip.AddrPortFrom(addr, port), time.Duration(record.Header.TTL) * time.Second})
		}
	}
	return answers
}

func matches(name capture.Name, host string) bool {
	prefix, ok := strings.CutSuffix(host, name.Host)
	if name.Subdomains {
		return ok && strings.HasSuffix(prefix, ".")
	}
	return ok && prefix == ""
}
