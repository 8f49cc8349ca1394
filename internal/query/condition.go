package query

import "slices"

// A Condition is as much of a filter expression as a database can test by itself.
// The zero Condition is one of which nothing is known.
type Condition struct {
	Op       Op
	Parts    []Condition
	Field    Field
	Min, Max int64
	Matches  func(string) bool
}

// An Op is a kind of [Condition].
type Op int

// The kinds of condition.
const (
	Unknown Op = iota
	AllOf      // of Parts
	AnyOf      // of Parts
	Not        // the one of Parts
	Between    // Field is a number from Min to Max
	Text       // Field is a text that Matches
)

// A Field is a part of a record.
type Field int

// The fields that a [Condition] can test.
const (
	ProjectField Field = iota
	ModelField
	HostField
	MethodField
	DstField
	StatusField
	PIDField
	CostField      // in units of money.USD; an unknown cost is in no range
	FailedField    // 1 if the record has an error's text, else 0
	WebSocketField // 1 or 0
)

// Summed reports whether c tests only the names and [Traits] of a call. A [Scan]
// then applies it in full, or fails with [ErrNeedsCalls].
func (c Condition) Summed() bool {
	return !c.has(func(test Condition) bool {
		return test.Op == Unknown || test.Field == DstField || test.Field == PIDField || test.Field == CostField
	})
}

// has reports whether any of the tests that c is made of is of a kind.
func (c Condition) has(kind func(test Condition) bool) bool {
	if len(c.Parts) == 0 {
		return kind(c)
	}
	return slices.ContainsFunc(c.Parts, func(part Condition) bool { return part.has(kind) })
}

// holds evaluates a condition that is [Condition.Summed].
func (c Condition) holds(call *Call) bool {
	anyPart := func(is bool) bool {
		return slices.ContainsFunc(c.Parts, func(part Condition) bool { return part.holds(call) == is })
	}
	switch c.Op {
	case AllOf:
		return !anyPart(false)
	case AnyOf:
		return anyPart(true)
	case Not:
		return anyPart(false)
	case Text:
		return c.Matches([...]string{
			ProjectField: call.Names[Project], ModelField: call.Names[Model], HostField: call.Host, MethodField: call.Method,
		}[c.Field])
	}
	var n int64
	if c.Field == StatusField {
		n = int64(call.Status)
	} else if c.Field == FailedField && call.Failed || c.Field == WebSocketField && call.WebSocket {
		n = 1
	}
	return c.Min <= n && n <= c.Max
}
