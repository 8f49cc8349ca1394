package doctor

import (
	"crypto/x509"
	"testing"
	"time"
)

func TestExpiry(t *testing.T) {
	now := time.Date(2030, 1, 1, 0, 0, 0, 0, time.UTC)
	ca := func(days int, domain string) *x509.Certificate {
		return &x509.Certificate{NotAfter: now.AddDate(0, 0, days), PermittedDNSDomains: []string{domain}}
	}
	for i, c := range []struct {
		cas  []*x509.Certificate
		want State
	}{
		{[]*x509.Certificate{ca(900, "a")}, OK},
		{[]*x509.Certificate{ca(30, "a"), ca(900, "b")}, Note},
		{[]*x509.Certificate{ca(-1, "a")}, Bad},
		{[]*x509.Certificate{ca(-1, "a"), ca(900, "a")}, OK},
	} {
		if got := checkExpiry(c.cas, now); got.State != c.want || (got.Fix == "") != (c.want == OK) {
			t.Errorf("case %d: %+v", i, got)
		}
	}
}

func TestMac(t *testing.T) {
	const stock = "nat-anchor \"com.apple/*\"\nrdr-anchor \"com.apple/*\"\nanchor \"com.apple/*\"\n"
	if checkMac("15.4", stock)[1].State != OK || checkMac("15.4", "rdr-anchor \"com.apple/*\"\n")[1].State != Note {
		t.Error("the anchors were misread")
	}
	if len(macConflicts("en0\nlo0 (skip)\n")) != 1 || len(macConflicts("en0\nlo0\n")) != 0 {
		t.Error("the interfaces were misread")
	}
}
