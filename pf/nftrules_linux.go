package pf

import (
	"encoding/binary"
	"iter"
	"net/netip"
	"slices"
	"time"

	"github.com/google/nftables"
	"github.com/google/nftables/expr"
	"golang.org/x/sys/unix"

	"github.com/hmeter/hmeter/internal/capture"
	"github.com/hmeter/hmeter/internal/capture/divert"
	"github.com/hmeter/hmeter/internal/capture/packet"
)

// A clause is a part of a rule, as `nft` would print it.
type clause = []expr.Any

// An ipFamily is where one version of IP keeps what the rules look at.
type ipFamily struct {
	nfproto   byte
	dstOffset uint32
	loopback  netip.Addr
	local     []netip.Prefix // never diverted by --all-https
}

func ipFamilies() (v4, v6 ipFamily) {
	p := netip.MustParsePrefix
	return ipFamily{unix.NFPROTO_IPV4, 16, netip.MustParseAddr("127.0.0.1"), []netip.Prefix{p("127.0.0.0/8")}},
		ipFamily{unix.NFPROTO_IPV6, 24, netip.IPv6Loopback(), []netip.Prefix{p("::1/128"), p("fe80::/16")}}
}

// define queues the sets, chains and rules. docs/backends.md shows them as text.
func (t *nftable) define() {
	set := func(s nftables.Set) *nftables.Set {
		s.Table = t.table
		_ = t.conn.AddSet(&s, nil) // it fails only for anonymous sets and for elements
		return &s
	}
	targets := func(name string, addr nftables.SetDatatype) *nftables.Set {
		return set(nftables.Set{Name: name, KeyType: nftables.MustConcatSetType(addr, nftables.TypeInetService)})
	}
	t.targets4, t.targets6 = targets("targets4", nftables.TypeIPAddr), targets("targets6", nftables.TypeIP6Addr)
	t.lease = set(nftables.Set{Name: "lease", KeyType: nftables.TypeCTDir, Dynamic: true, HasTimeout: true, Timeout: capture.LeaseTerm})
	t.bound = set(nftables.Set{Name: "bound", KeyType: nftables.TypeInetService, Dynamic: true, HasTimeout: true, Timeout: 5 * time.Second})

	// Ahead of other NAT rules, which then apply to the daemon's own connection.
	const beforeNAT = -110
	t.output = t.chain("output", nftables.ChainTypeNAT, nftables.ChainHookOutput, beforeNAT)
	postrouting := t.chain("postrouting", nftables.ChainTypeNAT, nftables.ChainHookPostrouting, beforeNAT)
	beforeRaw := t.chain("before_raw", nftables.ChainTypeFilter, nftables.ChainHookPrerouting, *nftables.ChainPriorityRaw-1)
	afterRaw := t.chain("after_raw", nftables.ChainTypeFilter, nftables.ChainHookPrerouting, *nftables.ChainPriorityRaw+1)

	drop := clause{&expr.Verdict{Kind: expr.VerdictDrop}}
	t.rule(t.output, meta(expr.MetaKeyMARK, expr.CmpOpEq, native(divert.Mark)),
		meta(expr.MetaKeyL4PROTO, expr.CmpOpEq, []byte{unix.IPPROTO_UDP}), toPort(t.port4),
		leaseKey(), remember(t.lease), drop)

	const loopbackIndex = 1
	for f, port := range t.listeners() {
		targets := t.targets6
		if f.loopback.Is4() {
			targets = t.targets4
		}
		key := clause{f.dst(f.size()), transport(unix.NFT_REG32_00+f.size()/4, 2, 2)}
		t.rule(t.output, f.tcp(), key, lookup(targets, false), t.redirect(port))

		// A socket that is bound to a device sends to loopback through that device.
		// Dropping the SYN undoes the redirect, and when it comes again it passes.
		t.rule(postrouting, redirected(), f.tcp(), f.dstIs(expr.CmpOpEq, netip.PrefixFrom(f.loopback, f.loopback.BitLen())), toPort(port),
			meta(expr.MetaKeyOIF, expr.CmpOpNeq, native(loopbackIndex)), sourcePort(), remember(t.bound), drop)

		// The listener's replies arrive on loopback with the provider's address, which
		// wg-quick's raw chain drops as spoofed. They pass it with their true source.
		replies := slices.Concat(meta(expr.MetaKeyIIF, expr.CmpOpEq, native(loopbackIndex)), f.tcp(), redirected(), f.replyFrom(port))
		t.rule(beforeRaw, replies, f.setSource(&expr.Immediate{Register: 1, Data: f.loopback.AsSlice()}))
		t.rule(afterRaw, replies, f.setSource(&expr.Ct{Key: expr.CtKeyDST, Direction: originalTuple, Register: 1}))
	}
}

// defineAllHTTPS queues the rules for the rest of port 443.
func (t *nftable) defineAllHTTPS() {
	for f, port := range t.listeners() {
		remote := f.tcp()
		for _, local := range f.local {
			remote = slices.Concat(remote, f.dstIs(expr.CmpOpNeq, local))
		}
		t.rule(t.output, remote, toPort(443), t.redirect(port))
	}
}

// listeners yields each family that has one, with its port.
func (t *nftable) listeners() iter.Seq2[ipFamily, uint16] {
	v4, v6 := ipFamilies()
	return func(yield func(ipFamily, uint16) bool) {
		if yield(v4, t.port4) && t.port6 != 0 {
			yield(v6, t.port6)
		}
	}
}

func (t *nftable) chain(name string, kind nftables.ChainType, hook *nftables.ChainHook, priority nftables.ChainPriority) *nftables.Chain {
	return t.conn.AddChain(&nftables.Chain{Table: t.table, Name: name, Type: kind, Hooknum: hook, Priority: &priority})
}

func (t *nftable) rule(chain *nftables.Chain, clauses ...clause) {
	t.conn.AddRule(&nftables.Rule{Table: t.table, Chain: chain, Exprs: slices.Concat(clauses...)})
}

// redirect takes only a SYN, since conntrack takes a connection from before the
// table for a new one.
func (t *nftable) redirect(port uint16) clause {
	return slices.Concat(bareSYN(), meta(expr.MetaKeyMARK, expr.CmpOpEq, native(0)),
		leaseKey(), lookup(t.lease, false), sourcePort(), lookup(t.bound, true),
		clause{&expr.Immediate{Register: 1, Data: binary.BigEndian.AppendUint16(nil, port)}, &expr.Redir{RegisterProtoMin: 1}})
}

// leaseKey is the same for every packet of the output chain. A constant would make
// `nft list ruleset` print what `nft -f` cannot read back.
func leaseKey() clause { return clause{&expr.Ct{Key: expr.CtKeyDIRECTION, Register: 1}} }

func sourcePort() clause { return clause{transport(1, 0, 2)} }

func (f ipFamily) size() uint32 { return uint32(f.loopback.BitLen() / 8) }

func (f ipFamily) tcp() clause {
	return slices.Concat(meta(expr.MetaKeyNFPROTO, expr.CmpOpEq, []byte{f.nfproto}), meta(expr.MetaKeyL4PROTO, expr.CmpOpEq, []byte{unix.IPPROTO_TCP}))
}

// The directions of a tracked connection. The library sends a tuple's as four bytes
// in network order, of which the kernel reads the first.
const (
	reply                     = 1
	originalTuple, replyTuple = 0, reply << 24
)

// replyFrom matches the packets that a listener on loopback has sent.
func (f ipFamily) replyFrom(port uint16) clause {
	equals := func(value ...byte) *expr.Cmp { return &expr.Cmp{Op: expr.CmpOpEq, Register: 1, Data: value} }
	return clause{
		&expr.Ct{Key: expr.CtKeyDIRECTION, Register: 1}, equals(reply),
		&expr.Ct{Key: expr.CtKeyPROTOSRC, Direction: replyTuple, Register: 1}, equals(binary.BigEndian.AppendUint16(nil, port)...),
		&expr.Ct{Key: expr.CtKeySRC, Direction: replyTuple, Register: 1}, equals(f.loopback.AsSlice()...),
	}
}

// setSource writes the address that load yields, and mends the checksums.
func (f ipFamily) setSource(load expr.Any) clause {
	write := &expr.Payload{
		OperationType: expr.PayloadWrite, SourceRegister: 1, Base: expr.PayloadBaseNetworkHeader,
		Offset: f.dstOffset - f.size(), Len: f.size(), CsumFlags: unix.NFT_PAYLOAD_L4CSUM_PSEUDOHDR,
	}
	if f.loopback.Is4() {
		write.CsumType, write.CsumOffset = expr.CsumTypeInet, 10
	}
	return clause{load, write}
}

func native(n uint32) []byte { return binary.NativeEndian.AppendUint32(nil, n) }

func meta(key expr.MetaKey, op expr.CmpOp, value []byte) clause {
	return clause{&expr.Meta{Key: key, Register: 1}, &expr.Cmp{Op: op, Register: 1, Data: value}}
}

func transport(register, offset, size uint32) *expr.Payload {
	return &expr.Payload{DestRegister: register, Base: expr.PayloadBaseTransportHeader, Offset: offset, Len: size}
}

func toPort(port uint16) clause {
	return clause{transport(1, 2, 2), &expr.Cmp{Op: expr.CmpOpEq, Register: 1, Data: binary.BigEndian.AppendUint16(nil, port)}}
}

func bareSYN() clause {
	return clause{
		transport(1, 13, 1),
		&expr.Bitwise{SourceRegister: 1, DestRegister: 1, Len: 1, Mask: []byte{packet.SYN | packet.ACK}, Xor: []byte{0}},
		&expr.Cmp{Op: expr.CmpOpEq, Register: 1, Data: []byte{packet.SYN}},
	}
}

// redirected also keeps conntrack on once the redirects are gone: it runs only
// while some rule needs it, and open connections end without it.
func redirected() clause {
	const dstNAT = 1 << 5 // IPS_DST_NAT
	return clause{
		&expr.Ct{Key: expr.CtKeySTATUS, Register: 1},
		&expr.Bitwise{SourceRegister: 1, DestRegister: 1, Len: 4, Mask: native(dstNAT), Xor: native(0)},
		&expr.Cmp{Op: expr.CmpOpNeq, Register: 1, Data: native(0)},
	}
}

func (f ipFamily) dst(size uint32) *expr.Payload {
	return &expr.Payload{DestRegister: 1, Base: expr.PayloadBaseNetworkHeader, Offset: f.dstOffset, Len: size}
}

// dstIs compares with a prefix of whole bytes.
func (f ipFamily) dstIs(op expr.CmpOp, prefix netip.Prefix) clause {
	data := prefix.Addr().AsSlice()[:prefix.Bits()/8]
	return clause{f.dst(uint32(len(data))), &expr.Cmp{Op: op, Register: 1, Data: data}}
}

// lookup and remember take their key from the clause before them.
func lookup(set *nftables.Set, absent bool) clause {
	return clause{&expr.Lookup{SourceRegister: 1, SetName: set.Name, SetID: set.ID, Invert: absent}}
}

func remember(set *nftables.Set) clause {
	return clause{&expr.Dynset{SrcRegKey: 1, SetName: set.Name, SetID: set.ID, Operation: unix.NFT_DYNSET_OP_UPDATE}}
}
