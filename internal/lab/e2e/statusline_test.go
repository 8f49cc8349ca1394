//go:build linux

package e2e

import (
	"cmp"
	"os"
	"runtime/debug"
	"strconv"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/hmeter/hmeter/internal/base/paths"
	"github.com/hmeter/hmeter/internal/lab/labtest"
	"github.com/hmeter/hmeter/internal/lab/storetest"
	"github.com/hmeter/hmeter/store"
)

// fill stores generated records, while hmeter is down.
func (m *machine) fill(o storetest.Options) {
	w, err := store.OpenWriter(paths.Default().DB())
	if err != nil {
		m.t.Fatal(err)
	}
	storetest.Fill(m.t, w, storetest.Records(o))
	if err := w.Close(); err != nil {
		m.t.Fatal(err)
	}
}

func TestThePromptAfterUpHasCaptureOn(t *testing.T) {
	onMachine(t, func(t *testing.T, m *machine) {
		if line := m.sudo().sh("hmeter up; hmeter statusline --project p"); !strings.HasSuffix(line, "this month\n") {
			t.Errorf("got %q", line)
		}
	})
}

func TestStatusLineFollowsItsCaller(t *testing.T) {
	onMachine(t, func(t *testing.T, m *machine) {
		m.up()
		m.down()
		m.fill(storetest.Options{N: 500, Until: time.Now(), Span: 50 * time.Hour})
		daemon := m.up()
		shop := m.repo("acme-shop")
		m.Sh("rm -f /etc/localtime; ln -s /usr/share/zoneinfo/Pacific/Kiritimati /etc/localtime")

		lines := map[string]bool{}
		for _, c := range []struct {
			shell
			project string
			args    []string
		}{
			{shop, "acme-shop", nil}, {shop.with("TZ="), "acme-shop", nil}, {shop.with("TZ=:Pacific/Honolulu"), "acme-shop", nil},
			{shop, "acme-shop", []string{"--tz=+05:45"}}, {shop.with("HMETER_PROJECT=evals"), "evals", nil},
			{m.root, "billing-api", []string{"--project", "billing-api", "--data-dir", paths.Default().Data}},
		} {
			line := c.must(append([]string{"hmeter", "statusline"}, c.args...)...)
			if !strings.HasPrefix(line, c.project+" $") {
				t.Errorf("with %v %v: %q", c.env, c.args, line)
			}
			lines[line] = true
		}
		if len(lines) < 3 {
			t.Errorf("only the lines %v", lines)
		}
		shop.refused(2, []string{"not a time zone"}, "hmeter", "statusline", "--tz", "Mars")
		shop.refused(2, []string{"unknown flag"}, "hmeter", "statusline", "--json")
		shop.says("Usage", "hmeter", "statusline", "--help")
		m.other.refused(1, []string{"permission denied"}, "hmeter", "statusline")
		m.kill(daemon, syscall.SIGSTOP)
		shop.says("acme-shop $", "hmeter", "statusline")
		m.kill(daemon, syscall.SIGCONT)
		m.configure("[[project]]\npath = '/home/dev/acme-shop'\nname = 'renamed'\n")
		shop.says("renamed $0.00", "hmeter", "statusline")
	})
}

// BenchmarkStatusLine times whole processes of an installed copy in a repository, with
// hmeter up and down, and `true` for comparison, on HMETER_BENCH_RECORDS records (a million by default).
func BenchmarkStatusLine(b *testing.B) {
	labtest.Bench(b, func(b *testing.B, l *labtest.Lab) {
		n, err := strconv.Atoi(cmp.Or(os.Getenv("HMETER_BENCH_RECORDS"), "1000000"))
		if err != nil {
			b.Fatal(err)
		}
		m := newMachine(b, l)
		m.Sh("install $(command -v hmeter) /usr/local/bin/installed")
		m.up()
		m.down()
		m.fill(storetest.Options{N: n, Until: time.Now()})
		shop := m.repo("acme-shop")
		debug.FreeOSMemory() // or the collector would run beside the measurement
		measure := func(name string, argv ...string) {
			b.Run(name, func(b *testing.B) {
				var times []float64
				for b.Loop() {
					cmd, began := shop.command(argv...), time.Now()
					if err := cmd.Run(); err != nil {
						b.Fatal(err)
					}
					times = append(times, time.Since(began).Seconds()*1000)
				}
				b.ReportMetric(0, "ns/op")
				b.ReportMetric(median(times), "ms")
			})
		}
		measure("true", "true")
		measure("down", "/usr/local/bin/installed", "statusline")
		daemon := m.up()
		labtest.Eventually(b, "the daemon to have checked the database", func() bool {
			before := cpuSoFar(b, daemon)
			time.Sleep(time.Second)
			return cpuSoFar(b, daemon)-before < 0.05
		})
		measure("up", "/usr/local/bin/installed", "statusline")
	}, programs...)
}
