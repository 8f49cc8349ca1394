// Package money holds dollar amounts as integers, so that sums are exact.
package money

import (
	"fmt"
	"math/big"
	"regexp"
	"slices"
	"strconv"
	"sync"
)

// USD is an amount in units of 10⁻¹⁰ dollars, the finest that a provider bills
// in. It holds up to about 922 million dollars.
type USD int64

// Common amounts.
const (
	Dollar USD = 1e10
	Cent       = Dollar / 100
)

// The bounds keep a hostile number from costing time or memory.
var decimal = sync.OnceValue(func() *regexp.Regexp {
	return regexp.MustCompile(`^[-+]?(\d{1,40}\.?\d{0,60}|\.\d{1,60})([eE][-+]?\d{1,2})?$`)
})

// Parse reads a decimal number of dollars, such as "12.50" or "1.5e-7", and
// rounds it to the nearest unit.
func Parse(s string) (USD, error) {
	if !decimal().MatchString(s) {
		return 0, fmt.Errorf("%.40q is not an amount of dollars; write it like 5 or 12.50", s)
	}
	r, _ := new(big.Rat).SetString(s)
	units, err := strconv.ParseInt(r.Mul(r, big.NewRat(int64(Dollar), 1)).FloatString(0), 10, 64)
	if err != nil {
		return 0, fmt.Errorf("%.40s dollars is too large; the limit is 922 million", s)
	}
	return USD(units), nil
}

// Decimal returns the exact amount without a currency sign, such as "0.0315".
func (u USD) Decimal() string { return string(u.AppendDecimal(nil)) }

// AppendDecimal appends what [USD.Decimal] returns, without allocating.
func (u USD) AppendDecimal(b []byte) []byte {
	units := uint64(u)
	if u < 0 {
		b, units = append(b, '-'), -units
	}
	b = strconv.AppendUint(b, units/uint64(Dollar), 10)
	fraction := units % uint64(Dollar)
	if fraction == 0 {
		return b
	}
	point := len(b)
	b = strconv.AppendUint(b, uint64(Dollar)+fraction, 10) // the leading 1 keeps the zeros
	b[point] = '.'
	for b[len(b)-1] == '0' {
		b = b[:len(b)-1]
	}
	return b
}

// String rounds for people, halves away from zero: "$1,204.50", or "$0.0315" below
// a dollar. An amount that is not zero never reads as zero.
func (u USD) String() string {
	b, units := make([]byte, 0, 32), uint64(u)
	if u < 0 {
		b, units = append(b, '-'), -units
	}
	step := uint64(Cent)
	switch {
	case units > 0 && units < uint64(Cent/200):
		return string(append(b, "<$0.0001"...))
	case units > 0 && units < uint64(Dollar-Cent/200):
		step /= 100
	}
	steps, perDollar := (units+step/2)/step, uint64(Dollar)/step
	b = append(b, '$')
	start := len(b)
	b = strconv.AppendUint(b, steps/perDollar, 10)
	for i := len(b) - 3; i > start; i -= 3 {
		b = slices.Insert(b, i, ',')
	}
	point := len(b)
	b = strconv.AppendUint(b, perDollar+steps%perDollar, 10) // the leading 1 keeps the zeros
	b[point] = '.'
	return string(b)
}

// MarshalJSON writes the exact amount as a JSON number.
func (u USD) MarshalJSON() ([]byte, error) { return u.AppendDecimal(nil), nil }

// UnmarshalJSON reads a JSON number without going through floating point.
func (u *USD) UnmarshalJSON(b []byte) error {
	if string(b) == "null" {
		return nil
	}
	return u.UnmarshalText(b)
}

// UnmarshalText reads an amount from a config file.
func (u *USD) UnmarshalText(b []byte) (err error) {
	*u, err = Parse(string(b))
	return err
}
