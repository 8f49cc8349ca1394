package config

import (
	"strings"
	"testing"
	"time"
)

func TestRetention(t *testing.T) {
	now := time.Date(2026, 11, 20, 12, 0, 0, 0, time.UTC)
	for value, want := range map[string]time.Time{"": {}, "forever": {}, "90d": now.AddDate(0, 0, -90), "1Y": now.AddDate(-1, 0, 0)} {
		c, err := Parse([]byte("[store]\nretention = '" + value + "'"))
		if err != nil || !c.Store.Expiry(now).Equal(want) {
			t.Errorf("retention %q: %+v, %v", value, c, err)
		}
	}
	for value, want := range map[string]string{"6m": "6mo", "90": "write it like", "0d": "write it like"} {
		if _, err := Parse([]byte("[store]\nretention = '" + value + "'")); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("retention %q: %v", value, err)
		}
	}
}
