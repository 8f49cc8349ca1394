package divert

import (
	"net/netip"
	"slices"
	"testing"
	"time"

	"github.com/hmeter/hmeter/internal/capture/dnslearn"
)

// apply commits what has changed, and returns it.
func apply(ts *targets, now time.Time) Change {
	c := ts.change(false)
	ts.commit(c, now)
	return c
}

func TestLearntAddressesExpire(t *testing.T) {
	at, start := netip.MustParseAddrPort, time.Unix(0, 0)
	given, brief, lasting := at("198.51.100.1:443"), at("198.51.100.2:443"), at("198.51.100.3:443")
	ts := newTargets(false)
	ts.set([]netip.AddrPort{at("[::ffff:198.51.100.1]:443"), at("[2001:db8::1]:443"), at("0.0.0.0:443")})
	if c := apply(&ts, start); len(c.Add) != 3 || c.Add[0] != given {
		t.Errorf("beside the self-test and the probe, only one can be diverted: %v", c.Add)
	}
	answers := []dnslearn.Answer{{Dst: given}, {Dst: brief, TTL: time.Second}, {Dst: lasting, TTL: 1000 * time.Hour}}
	ts.learn(answers, start)
	if c := apply(&ts, start); !slices.Equal(c.Add, []netip.AddrPort{brief, lasting}) {
		t.Errorf("added %v", c.Add)
	}
	if ts.learn(answers, start.Add(time.Minute)) {
		t.Error("the same answer again needs no change")
	}
	for _, step := range []struct {
		after time.Duration
		gone  []netip.AddrPort
	}{{time.Hour + time.Second, nil}, {2 * time.Hour, []netip.AddrPort{brief}}, {25 * time.Hour, []netip.AddrPort{lasting}}} {
		ts.expire(start.Add(step.after))
		if c := apply(&ts, start); !slices.Equal(c.Remove, step.gone) {
			t.Errorf("after %v: removed %v", step.after, c.Remove)
		}
	}
	if c := ts.change(true); !slices.Equal(c.Add, c.All) || !slices.Contains(c.All, given) {
		t.Errorf("after a lapse: %+v", c)
	}
}

func TestLearntAddressesAreBounded(t *testing.T) {
	ts, now, first := newTargets(true), time.Unix(0, 0), netip.MustParseAddr("2001:db8:1::")
	addr := first
	for range maxLearntCount + 1 {
		ts.learn([]dnslearn.Answer{{Dst: netip.AddrPortFrom(addr, 443)}}, now)
		addr, now = addr.Next(), now.Add(time.Second)
	}
	if _, kept := ts.learnt[netip.AddrPortFrom(first, 443)]; kept || len(ts.learnt) != maxLearntCount {
		t.Errorf("%d addresses; the oldest is kept: %v", len(ts.learnt), kept)
	}
}
