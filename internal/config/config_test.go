package config

import "testing"

func TestAValueOfTheWrongKindIsNamedByItsKey(t *testing.T) {
	for text, want := range map[string]string{
		"[tap]\nenabled = 'no'": "line 2: tap.enabled must be true or false",
		"[[host]]\nname = 3":    "line 2: host.name must be text in quotes",
		"tap = 3":               "line 1: tap must be of another kind; see docs/configuration.md",
	} {
		if _, err := Parse([]byte(text)); err == nil || err.Error() != want {
			t.Errorf("%q: got %v, want %s", text, err, want)
		}
	}
}
