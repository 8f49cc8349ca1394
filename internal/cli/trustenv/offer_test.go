package trustenv

import (
	"strings"
	"testing"
)

func TestOfferInstallsOnlyOnAYes(t *testing.T) {
	for _, c := range []struct {
		answer         string
		terminal, want bool
	}{{"y\n", true, true}, {" YES\n", true, true}, {"\n", true, false}, {"", true, false}, {"y\n", false, false}} {
		var out strings.Builder
		installed := false
		err := Offer(strings.NewReader(c.answer), &out, c.terminal, func(Account) error { installed = true; return nil })
		if err != nil || installed != c.want || strings.Contains(out.String(), "trust --shell") == c.want {
			t.Errorf("%+v: installed: %v, %v: %s", c, installed, err, &out)
		}
	}
}
