//go:build linux && soak

package e2e

import (
	"encoding/pem"
	"strings"
	"testing"
	"time"

	"github.com/hmeter/hmeter/internal/lab"
	"github.com/hmeter/hmeter/internal/lab/labtest"
)

func TestBundleFollowsTheSystemsRoots(t *testing.T) {
	onMachine(t, func(t *testing.T, m *machine) {
		m.up()
		added, err := lab.NewAuthority()
		if err != nil {
			t.Fatal(err)
		}
		root := string(pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: added.Root.Raw}))
		m.Sh("printf %s '" + root + "' >>/etc/ssl/certs/ca-certificates.crt")
		time.Sleep(time.Minute)
		labtest.Eventually(t, "the bundle to hold the new root", func() bool { return strings.Contains(m.Sh("cat /var/lib/hmeter/ca/bundle.pem"), root) })
	})
}
