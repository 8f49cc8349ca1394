package pf

import (
	"encoding/binary"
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

	chain := func(name string, hook *nftables.ChainHook) *nftables.Chain {
		// Ahead of other NAT rules, which then apply to the daemon's own connection.
		return t.conn.AddChain(&nftables.Chain{Table: t.table, Name: name, Type: nftables.ChainTypeNAT, Hooknum: hook, Priority: nftables.ChainPriorityRef(-110)})
	}
	t.output, t.postrouting = chain("output", nftables.ChainHookOutput), chain("postrouting", nftables.ChainHookPostrouting)
	rule := func(chain *nftables.Chain, clauses ...clause) {
		t.conn.AddRule(&nftables.Rule{Table: t.table, Chain: chain, Exprs: slices.Concat(clauses...)})
	}

	drop := clause{&expr.Verdict{Kind: expr.VerdictDrop}}
	tcp := meta(expr.MetaKeyL4PROTO, expr.CmpOpEq, []byte{unix.IPPROTO_TCP})
	sourcePort := clause{transport(1, 0, 2)}
	// The lease needs a key that is the same for every packet here. A constant
	// would make `nft list ruleset` print what `nft -f` cannot read back.
	always := clause{&expr.Ct{Key: expr.CtKeyDIRECTION, Register: 1}}
	rule(t.output, meta(expr.MetaKeyMARK, expr.CmpOpEq, native(divert.Mark)),
		meta(expr.MetaKeyL4PROTO, expr.CmpOpEq, []byte{unix.IPPROTO_UDP}), toPort(t.port4),
		always, remember(t.lease), drop)

	// Conntrack takes a connection from before the table for a new one, so only
	// a SYN may be redirected.
	eligible := slices.Concat(bareSYN(), meta(expr.MetaKeyMARK, expr.CmpOpEq, native(0)),
		always, lookup(t.lease, false), sourcePort, lookup(t.bound, true))
	divertFamily := func(f ipFamily, targets *nftables.Set, port uint16) {
		size := uint32(f.loopback.BitLen() / 8)
		family := meta(expr.MetaKeyNFPROTO, expr.CmpOpEq, []byte{f.nfproto})
		redirect := clause{
			&expr.Immediate{Register: 1, Data: binary.BigEndian.AppendUint16(nil, port)},
			&expr.Redir{RegisterProtoMin: 1},
		}
		key := clause{f.dst(size), transport(unix.NFT_REG32_00+size/4, 2, 2)}
		rule(t.output, family, tcp, key, lookup(targets, false), eligible, redirect)
		if t.allHTTPS {
			remote := family
			for _, local := range f.local {
				remote = slices.Concat(remote, f.dstIs(expr.CmpOpNeq, local))
			}
			rule(t.output, remote, tcp, toPort(443), eligible, redirect)
		}
		// A socket that is bound to a device sends to loopback through that device.
		// Dropping the SYN undoes the redirect, and when it comes again it passes.
		const loopbackIndex = 1
		rule(t.postrouting, redirected(), family, f.dstIs(expr.CmpOpEq, netip.PrefixFrom(f.loopback, f.loopback.BitLen())), tcp, toPort(port),
			meta(expr.MetaKeyOIF, expr.CmpOpNeq, native(loopbackIndex)), sourcePort, remember(t.bound), drop)
	}
	v4, v6 := ipFamilies()
	divertFamily(v4, t.targets4, t.port4)
	if t.port6 != 0 {
		divertFamily(v6, t.targets6, t.port6)
	}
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
