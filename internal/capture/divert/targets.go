package divert

import (
	"maps"
	"net/netip"
	"slices"
	"time"

	"github.com/hmeter/hmeter/attribution"
	"github.com/hmeter/hmeter/internal/capture"
	"github.com/hmeter/hmeter/internal/capture/dnslearn"
)

const (
	// Clients keep an answer for much longer than its TTL.
	minLearnt, maxLearnt = time.Hour, 24 * time.Hour

	// Answers are not authenticated, so their number is bounded. Beyond it, the
	// address that would expire first makes room.
	maxLearntCount = 2048
)

// targets is the set of nominated destinations, and what the kernel has of it.
type targets struct {
	ipv6    bool
	staged  bool // what is learnt is held back
	given   []netip.AddrPort
	local   map[netip.AddrPort]bool // those given that are on loopback, and whether each is served
	learnt  map[netip.AddrPort]learnt
	applied map[netip.AddrPort]time.Time // when each was added to the rules
	ports   []uint16                     // those that the sniffer watches
	dirty   bool
}

type learnt struct {
	host  string
	until time.Time
}

func newTargets(ipv6 bool) targets {
	return targets{ipv6: ipv6, learnt: map[netip.AddrPort]learnt{}, applied: map[netip.AddrPort]time.Time{}}
}

func (t *targets) set(list []netip.AddrPort) {
	t.given, t.local, t.dirty = nil, map[netip.AddrPort]bool{}, true
	for _, dst := range list {
		dst = netip.AddrPortFrom(dst.Addr().Unmap().WithZone(""), dst.Port())
		if dst.Addr().IsLoopback() {
			t.local[dst] = false
		} else {
			t.given = append(t.given, dst)
		}
	}
}

// findServers notes which local servers are running. Only those are diverted,
// since programs take a refused connection to mean that they should start one.
func (t *targets) findServers() {
	for dst, was := range t.local {
		_, err := attribution.FindSocket(dst, netip.AddrPort{})
		t.local[dst] = err == nil
		t.dirty = t.dirty || was != t.local[dst]
	}
}

// learn reports whether the rules need a change.
func (t *targets) learn(answers []dnslearn.Answer, now time.Time) bool {
	for _, a := range answers {
		if _, known := t.learnt[a.Dst]; !known {
			if len(t.learnt) >= maxLearntCount {
				t.evict()
			}
			t.dirty = true
		}
		t.learnt[a.Dst] = learnt{a.Host, now.Add(min(max(a.TTL, minLearnt), maxLearnt))}
	}
	return t.dirty
}

func (t *targets) evict() {
	var first netip.AddrPort
	for dst, l := range t.learnt {
		if !first.IsValid() || l.until.Before(t.learnt[first].until) {
			first = dst
		}
	}
	delete(t.learnt, first)
}

func (t *targets) expire(now time.Time) {
	before := len(t.learnt)
	maps.DeleteFunc(t.learnt, func(_ netip.AddrPort, l learnt) bool { return now.After(l.until) })
	t.dirty = t.dirty || len(t.learnt) != before
}

// change returns what the kernel must be told. With stale it assumes that the
// kernel may lack any target.
func (t *targets) change(stale bool) Change {
	all := slices.Concat(t.given, []netip.AddrPort{capture.SelfTest4, capture.SelfTest6, probe4, probe6})
	for dst, served := range t.local {
		if served {
			all = append(all, dst)
		}
	}
	if !t.staged {
		all = slices.AppendSeq(all, maps.Keys(t.learnt))
	}
	all = slices.DeleteFunc(all, func(dst netip.AddrPort) bool {
		return !dst.IsValid() || dst.Port() == 0 || dst.Addr().IsUnspecified() || dst.Addr().Is6() && !t.ipv6
	})
	slices.SortFunc(all, netip.AddrPort.Compare)
	c := Change{All: slices.Compact(all)}
	for _, dst := range c.All {
		if _, ok := t.applied[dst]; stale || !ok {
			c.Add = append(c.Add, dst)
		}
	}
	for dst := range t.applied {
		if _, ok := slices.BinarySearchFunc(c.All, dst, netip.AddrPort.Compare); !ok {
			c.Remove = append(c.Remove, dst)
		}
	}
	slices.SortFunc(c.Remove, netip.AddrPort.Compare)
	return c
}

// commit notes that the kernel has taken a change. It returns the ports to watch.
func (t *targets) commit(c Change, now time.Time) (ports []uint16, changed bool) {
	for _, dst := range c.Remove {
		delete(t.applied, dst)
	}
	for _, dst := range c.Add {
		if _, ok := t.applied[dst]; !ok {
			t.applied[dst] = now
		}
	}
	ports = Ports(slices.AppendSeq(slices.Clone(c.All), maps.Keys(t.local)))
	changed = !slices.Equal(ports, t.ports)
	t.ports, t.dirty = ports, false
	return ports, changed
}

// Ports returns the ports of some targets, each once and in order.
func Ports(list []netip.AddrPort) []uint16 {
	var ports []uint16
	for _, dst := range list {
		ports = append(ports, dst.Port())
	}
	slices.Sort(ports)
	return slices.Compact(ports)
}
