package lab_test

import (
	"os"
	"os/exec"
	"strings"
	"testing"

	"github.com/hmeter/hmeter/internal/lab"
	"github.com/hmeter/hmeter/internal/lab/labtest"
)

// buildOutside makes a module in $1 that requires this one. It has a program, and
// a copy of each public package's example, which is compiled and, if it needs no root, run.
const buildOutside = `
cp testdata/outside/main.go ../../go.mod ../../go.sum "$1"
root=$(cd ../.. && pwd) && cd "$1"
go mod edit -module example.com/outside -require github.com/hmeter/hmeter@v0.0.0 -replace "github.com/hmeter/hmeter=$root"
mkdir examples
for package in attribution ebpf ebpf/tap pf store tlsmitm tlsmitm/trust tun; do
	name=${package##*/}
	sed "s/^package .*/package examples/; s/^func Example.*()/func Example_$name()/" "$root/$package/example_test.go" >"examples/${name}_test.go"
done
export GOPROXY=off GOWORK=off
go test -ldflags=-w ./examples
go build -ldflags=-w -o outside .`

func TestPublicPackagesFromAnotherModule(t *testing.T) {
	if !lab.Inside() {
		dir := t.TempDir()
		if out, err := exec.Command("sh", "-ec", buildOutside, "sh", dir).CombinedOutput(); err != nil {
			t.Fatalf("%v\n%s", err, out)
		}
		t.Setenv("HMETER_OUTSIDE", dir)
	}
	t.Run("backends", func(t *testing.T) {
		labtest.Run(t, func(t *testing.T, l *labtest.Lab) {
			t.Setenv("PATH", os.Getenv("HMETER_OUTSIDE")+":"+os.Getenv("PATH"))
			// With the iptables command, pf has a watchdog.
			for _, command := range []string{"outside ebpf no-init", "outside pf", "env HMETER_NO_NFTABLES=1 outside pf", "outside tun"} {
				if out := l.Sh("timeout 2m " + command); out != "198.51.100.5:443 true\n" {
					t.Errorf("%s: %s", command, out)
				}
			}
			for _, backend := range []string{"pf", "tun"} {
				out, err := exec.Command("outside", backend, "no-init").CombinedOutput()
				if err == nil || !strings.Contains(string(out), "call "+backend+".Init at the top of main") {
					t.Errorf("%s without Init: %v, %s", backend, err, out)
				}
			}
		})
	})
}
