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

// InSums reports whether c tests only what segments hold, so that a [Scan]
// applies it in full.
func (c Condition) InSums() bool {
	switch c.Op {
	case AllOf, AnyOf, Not:
		return !slices.ContainsFunc(c.Parts, func(part Condition) bool { return !part.InSums() })
	case Text:
		return c.Field == ProjectField || c.Field == ModelField
	}
	return false
}

// holds evaluates a condition that is [Condition.InSums].
func (c Condition) holds(project, model string) bool {
	anyPart := func(is bool) bool {
		return slices.ContainsFunc(c.Parts, func(part Condition) bool { return part.holds(project, model) == is })
	}
	switch {
	case c.Op == AllOf:
		return !anyPart(false)
	case c.Op == AnyOf:
		return anyPart(true)
	case c.Op == Not:
		return anyPart(false)
	case c.Field == ProjectField:
		return c.Matches(project)
	}
	return c.Matches(model)
}
