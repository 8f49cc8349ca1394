package report

import (
	"cmp"
	"errors"
	"fmt"
	"math/big"
	"slices"
	"strings"

	"golang.org/x/text/currency"

	"github.com/hmeter/hmeter/internal/money"
)

// Terms turn costs into the amounts on a statement.
type Terms struct {
	markup   money.USD // in percent; USD serves as an exact decimal
	rate     money.USD // units of the currency per dollar
	currency currency.Unit
}

// ParseTerms reads a markup such as "15%", a currency such as "EUR", and how
// much of it a dollar buys. Each may be empty.
func ParseTerms(markup, code, rate string) (Terms, error) {
	t := Terms{rate: money.Dollar, currency: currency.USD}
	var err error
	if markup != "" {
		t.markup, err = money.Parse(strings.TrimSpace(strings.TrimSuffix(markup, "%")))
		if err != nil || t.markup < 0 || t.markup > 10000*money.Dollar {
			return t, fmt.Errorf("%.40q is not a markup; give a percentage from 0 to 10000, such as 15 or 12.5%%", markup)
		}
	}
	if code != "" {
		if t.currency, err = currency.ParseISO(code); err != nil {
			return t, fmt.Errorf("%.40q is not a currency; give its three-letter code, such as EUR", code)
		}
	}
	switch {
	case t.currency == currency.USD && rate != "":
		return t, errors.New("--rate needs another currency than dollars, such as --currency EUR")
	case t.currency == currency.USD:
		return t, nil
	case rate == "":
		return t, fmt.Errorf("--currency %s needs --rate, the %[1]s that a dollar buys, such as --rate 0.92", t.currency)
	}
	t.rate, err = money.Parse(rate)
	if err != nil || t.rate <= 0 {
		return t, fmt.Errorf("%.40q is not a rate; give the %s that a dollar buys, such as 0.92", rate, t.currency)
	}
	return t, nil
}

// A currencyFormatter converts costs to the currency, with a fixed number of decimals.
type currencyFormatter struct {
	Terms
	places int
	symbol string
	// cost × num / den is the cost in units of the last decimal shown.
	num, den *big.Int
}

func (t Terms) formatter(total money.USD) currencyFormatter {
	places, _ := currency.Standard.Rounding(t.currency)
	if total > 0 && total < money.Dollar {
		places += 2 // or a small statement would be all zeros
	}
	symbol, ok := map[currency.Unit]string{currency.USD: "$", currency.EUR: "€", currency.GBP: "£"}[t.currency]
	if !ok {
		symbol = t.currency.String() + "\u00a0"
	}
	times, dollar := new(big.Int).Exp(big.NewInt(10), big.NewInt(int64(places)), nil), big.NewInt(int64(money.Dollar))
	return currencyFormatter{t, places, symbol, times.Mul(times, big.NewInt(int64(t.rate))), dollar.Mul(dollar, dollar)}
}

// exact returns a cost in the smallest units that are shown.
func (f currencyFormatter) exact(cost money.USD) *big.Rat {
	return new(big.Rat).SetFrac(new(big.Int).Mul(big.NewInt(int64(cost)), f.num), f.den)
}

func round(r *big.Rat) *big.Int {
	n, _ := new(big.Int).SetString(r.FloatString(0), 10)
	return n
}

func (f currencyFormatter) units(cost money.USD) *big.Int { return round(f.exact(cost)) }

func (f currencyFormatter) markupOn(cost money.USD) *big.Int {
	r := f.exact(cost)
	return round(r.Mul(r, big.NewRat(int64(f.markup), 100*int64(money.Dollar))))
}

// A rounding turns costs into whole units. It reuses its big.Ints to avoid allocating.
type rounding struct{ n, product, units, remainder big.Int }

// of returns the units of a cost, rounded down and then, if up, plus one.
func (r *rounding) of(f currencyFormatter, cost money.USD, up bool) *big.Int {
	r.units.DivMod(r.product.Mul(r.n.SetInt64(int64(cost)), f.num), f.den, &r.remainder)
	if up {
		r.units.Add(&r.units, r.n.SetInt64(1))
	}
	return &r.units
}

// roundUps picks the costs to round up, by largest remainder, so that the rounded costs
// add up to their rounded sum.
func (f currencyFormatter) roundUps(costs []money.USD) (up []bool) {
	type loss struct {
		amount uint64
		of     int
	}
	var (
		r      rounding
		sum    big.Int
		total  money.USD
		losses = make([]loss, 0, len(costs))
	)
	for i, cost := range costs {
		total += cost
		sum.Add(&sum, r.of(f, cost, false))
		if r.remainder.Sign() > 0 {
			losses = append(losses, loss{r.remainder.Rsh(&r.remainder, 3).Uint64(), i}) // it has up to 67 bits
		}
	}
	slices.SortFunc(losses, func(a, b loss) int { return cmp.Or(cmp.Compare(b.amount, a.amount), a.of-b.of) })
	up = make([]bool, len(costs))
	for _, l := range losses[:sum.Sub(f.units(total), &sum).Int64()] {
		up[l.of] = true
	}
	return up
}

func (f currencyFormatter) format(units *big.Int) string {
	digits, negative := strings.CutPrefix(units.Text(10), "-")
	digits = strings.Repeat("0", max(f.places+1-len(digits), 0)) + digits
	whole, fraction := digits[:len(digits)-f.places], digits[len(digits)-f.places:]
	for i := len(whole) - 3; i > 0; i -= 3 {
		whole = whole[:i] + "," + whole[i:]
	}
	if fraction != "" {
		whole += "." + fraction
	}
	if negative {
		return "-" + f.symbol + whole
	}
	return f.symbol + whole
}
