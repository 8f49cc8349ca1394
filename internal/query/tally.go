package query

import (
	"encoding/binary"
	"math"
)

// maxOpen is how many groups of a tally are unpacked at a time.
const maxOpen = 1024

// A tally holds the totals of numbered groups. Groups mostly follow each other
// in time, so only the latest are open, and the rest are packed to a quarter of
// their size.
type tally struct {
	timed     bool        // the totals have latencies
	open      []openGroup // a group's place is its number modulo maxOpen
	packed    arena
	places    []place // by group; nowhere until it is first packed
	latencies []*Latency
}

var nowhere = place{chunk: math.MaxUint32}

type openGroup struct {
	number uint32
	Totals
}

// at returns the totals of a group, to add to until the next call. A new group
// must have the next number.
func (t *tally) at(group uint32) *Totals {
	if int(group) == len(t.open) && group < maxOpen {
		t.open = append(t.open, openGroup{number: group})
	}
	o := &t.open[group%maxOpen]
	if o.number != group {
		t.pack(o)
		*o = openGroup{number: group}
		t.unpack(group, &o.Totals)
	}
	if t.timed {
		if int(group) == len(t.latencies) {
			t.latencies = append(t.latencies, new(Latency))
		}
		o.Latency = t.latencies[group]
	}
	return &o.Totals
}

// read sets into to the totals of a group.
func (t *tally) read(group uint32, into *Totals) {
	if o := &t.open[group%maxOpen]; o.number == group {
		*into = o.Totals
		return
	}
	if t.unpack(group, into); t.timed {
		into.Latency = t.latencies[group]
	}
}

// figures returns all the numbers of t.
func (t *Totals) figures() [24]*int64 {
	s := &t.States
	return [...]*int64{
		&t.Calls, &t.Errors, &t.Requests, &t.Input, &t.CacheRead, &t.CacheWrite, &t.Output, &t.CacheWrite1h, &t.Reasoning,
		(*int64)(&t.Billed), (*int64)(&t.Plan), (*int64)(&t.CacheSaved), &t.OnPlan, &t.Priced, &t.PricedOnPlan, &t.Unpriced,
		&s[0].Requests, (*int64)(&s[0].Cost), &s[1].Requests, (*int64)(&s[1].Cost),
		&s[2].Requests, (*int64)(&s[2].Cost), &s[3].Requests, (*int64)(&s[3].Cost),
	}
}

func (t *tally) pack(o *openGroup) {
	b := make([]byte, 0, 24*binary.MaxVarintLen64)
	for _, figure := range o.figures() {
		b = binary.AppendVarint(b, *figure)
	}
	for len(t.places) <= int(o.number) {
		t.places = append(t.places, nowhere)
	}
	p := &t.places[o.number]
	if *p == nowhere {
		*p = t.packed.add(len(b))
	} else if len(t.packed.get(*p)) < len(b) {
		*p = t.packed.add(len(b) + len(b)/4) // it may well grow again
	}
	copy(t.packed.get(*p), b)
}

// unpack leaves into alone for a group that is new.
func (t *tally) unpack(group uint32, into *Totals) {
	if int(group) >= len(t.places) || t.places[group] == nowhere {
		return
	}
	var v [24]uint64
	c := cursor{b: t.packed.get(t.places[group])}
	c.uints(v[:])
	for i, figure := range into.figures() {
		*figure = signed(v[i])
	}
}
