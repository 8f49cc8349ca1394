package query

import (
	"bytes"
	"cmp"
	"encoding/binary"
	"iter"
	"slices"
	"time"
)

// A Row is the sum of one group.
type Row struct {
	// Keys has a value for each of Query.By. Times are written as
	// 2026-11-05T14:00:00+01:00, 2026-11-05, 2026-W45 and 2026-11.
	Keys []string
	// Start is when the row's hour, day, week or month begins, if it has one.
	Start time.Time
	Totals
}

// A table is the groups of a query. The key of one is varints: the id of its slot
// in the calendar, and the number of each of its names.
type table struct {
	by       []Dim
	names    *dictionary
	calendar *calendar
	keys     dictionary
	tally
}

// cut returns the first number of a key, and the rest.
func cut(key []byte) (uint32, []byte) {
	n, size := binary.Uvarint(key)
	return uint32(n), key[size:]
}

// key returns the slot of a group, and the rest of its key.
func (t *table) key(group uint32) (*slot, []byte) {
	id, names := cut(t.keys.get(group))
	return &t.calendar.slots[id-1], names
}

// Rows are groups in some order. They are kept packed, and the zero value has none.
type Rows struct {
	table  *table
	groups []uint32
}

// Len returns the number of rows.
func (r Rows) Len() int { return len(r.groups) }

// Slice returns the rows from i up to j.
func (r Rows) Slice(i, j int) Rows { return Rows{r.table, r.groups[i:j]} }

// All yields the rows. It reuses the Row and its Keys, so copy what is to be kept.
func (r Rows) All() iter.Seq[*Row] {
	return func(yield func(*Row) bool) {
		var row Row
		for _, group := range r.groups {
			t := r.table
			if row.Keys == nil {
				row.Keys = make([]string, len(t.by))
			}
			slot, key := t.key(group)
			for i, d := range t.by {
				if d.IsTime() {
					row.Keys[i] = slot.labels[d-Hour]
					continue
				}
				var number uint32
				number, key = cut(key)
				if name := t.names.get(number); row.Keys[i] != string(name) {
					row.Keys[i] = string(name)
				}
			}
			row.Start = slot.start
			if t.read(group, &row.Totals); !yield(&row) {
				return
			}
		}
	}
}

// Totals is like [Rows.All] without the keys, and quicker.
func (r Rows) Totals() iter.Seq[*Totals] {
	return func(yield func(*Totals) bool) {
		var totals Totals
		for _, group := range r.groups {
			if r.table.read(group, &totals); !yield(&totals) {
				return
			}
		}
	}
}

// List returns the rows unpacked, for groupings that have few.
func (r Rows) List() []*Row {
	list := make([]*Row, 0, r.Len())
	for row := range r.All() {
		list = append(list, &Row{slices.Clone(row.Keys), row.Start, row.Totals})
	}
	return list
}

// Without returns the rows that drop does not pick.
func (r Rows) Without(drop func(*Totals) bool) Rows {
	kept := Rows{r.table, make([]uint32, 0, r.Len())}
	var totals Totals
	for _, group := range r.groups {
		if r.table.read(group, &totals); !drop(&totals) {
			kept.groups = append(kept.groups, group)
		}
	}
	return kept
}

// A Rank is three figures to sort by, of which the first counts most.
type Rank [3]int64

// Ranked returns the rows with the highest rank first, and equals by their names.
func (r Rows) Ranked(rank func(*Totals) Rank) Rows {
	return r.ranked(func(_ uint32, t *Totals) Rank { return rank(t) })
}

func (r Rows) ranked(rank func(group uint32, t *Totals) Rank) Rows {
	type item struct {
		rank  Rank
		group uint32
	}
	t, items := r.table, make([]item, r.Len())
	var totals Totals
	for i, group := range r.groups {
		t.read(group, &totals)
		items[i] = item{rank(group, &totals), group}
	}
	slices.SortFunc(items, func(a, b item) int {
		for i := range a.rank {
			if a.rank[i] != b.rank[i] {
				return cmp.Compare(b.rank[i], a.rank[i])
			}
		}
		return t.compareNames(a.group, b.group)
	})
	sorted := Rows{t, make([]uint32, len(items))}
	for i, item := range items {
		sorted.groups[i] = item.group
	}
	return sorted
}

func (t *table) compareNames(a, b uint32) int {
	_, x := t.key(a)
	_, y := t.key(b)
	for len(x) > 0 {
		var m, n uint32
		m, x = cut(x)
		if n, y = cut(y); m != n {
			return bytes.Compare(t.names.get(m), t.names.get(n))
		}
	}
	return 0
}

// AcrossTime sums the rows that differ only in their time.
func (r Rows) AcrossTime() Rows {
	if r.table == nil || !slices.ContainsFunc(r.table.by, Dim.IsTime) {
		return r
	}
	sums := newTable(Query{By: slices.DeleteFunc(slices.Clone(r.table.by), Dim.IsTime), Latency: r.table.timed}, r.table.names)
	var key []byte
	var totals Totals
	for _, group := range r.groups {
		_, names := r.table.key(group)
		key = append(binary.AppendUvarint(key[:0], uint64(sums.calendar.slot(0))), names...)
		r.table.read(group, &totals)
		sums.at(sums.keys.number(key)).Add(&totals)
	}
	return sums.rows()
}

func newTable(q Query, names *dictionary) *table {
	return &table{by: q.By, names: names, calendar: new(newCalendar(q)), tally: tally{timed: q.Latency}}
}

// rows returns all the groups, in the order in which they came.
func (t *table) rows() Rows {
	r := Rows{t, make([]uint32, len(t.keys.places))}
	for i := range r.groups {
		r.groups[i] = uint32(i)
	}
	return r
}
