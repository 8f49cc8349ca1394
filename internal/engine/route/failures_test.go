package route

import (
	"errors"
	"path/filepath"
	"testing"
	"time"
)

func TestFailuresHoldForWhomAndHowLong(t *testing.T) {
	file, now := filepath.Join(t.TempDir(), "failures"), time.Unix(1e9, 0)
	load := func() *failures { return loadFailures(file, func() time.Time { return now }) }
	f := load()
	if err := errors.Join(f.note("", "a", 443, "no renegotiation"), f.note("curl", "b", 443, "bad record MAC")); err != nil {
		t.Fatal(err)
	}
	for _, c := range []struct {
		after         time.Duration
		program, host string
		port          uint16
		want          bool
	}{
		{0, "node", "a", 443, true}, {0, "node", "a", 8443, false}, {0, "curl", "b", 443, true}, {0, "node", "b", 443, false},
		{shortestPause, "curl", "b", 443, false}, {0, "curl", "a", 443, true}, {longestPause, "curl", "a", 443, false},
	} {
		now = now.Add(c.after)
		if got := load().between(c.program, c.host, c.port); (got != "") != c.want {
			t.Errorf("%+v: got %q", c, got)
		}
	}
	for _, want := range []time.Duration{shortestPause, 2 * time.Hour, 24 * time.Hour} {
		now = now.Add(time.Second)
		if err := errors.Join(f.note("", "c", 443, "bad record MAC"), f.note("", "c", 443, "bad record MAC")); err != nil {
			t.Fatal(err)
		}
		now = now.Add(want)
		if got := f.known[failureKey("", "c", 443)]; !got.Until.Equal(now) {
			t.Errorf("want a pause of %v, got %+v", want, got)
		}
	}
}
