//go:build linux

package e2e

import (
	"os"
	"slices"
	"strings"
	"syscall"
	"testing"

	"github.com/hmeter/hmeter/internal/cli/doctor"
	"github.com/hmeter/hmeter/internal/data/control"
	"github.com/hmeter/hmeter/internal/lab/labtest"
)

// systemctl stands in for systemd, which cannot boot in the lab. It runs the
// unit's own command with the unit's capabilities and a read-only /usr, and starts
// it again when it fails.
const systemctl = `#!/bin/sh
unit=/etc/systemd/system/hmeter.service
stop() {
  [ -s /run/unit.pid ] || return 0
  group=-$(cat /run/unit.pid); rm /run/unit.pid
  kill -TERM "$group" 2>/dev/null || return 0
  while kill -0 "$group" 2>/dev/null; do sleep 0.02; done
}
case $1 in
  enable | disable) exec /usr/bin/systemctl --root=/ "$@" ;;
  stop) stop ;;
  restart) stop; env -i PATH=/usr/sbin:/usr/bin setsid "$0" manage >/dev/null 2>&1 & echo $! >/run/unit.pid ;;
  manage)
    caps=$(sed -n 's/^CapabilityBoundingSet=//p' $unit | tr -d '\n' | tr A-Z a-z | sed 's/ *cap_/,+/g')
    until unshare -m sh -c "mount --bind /usr/local/share/ca-certificates /usr/local/share/ca-certificates
      mount -o remount,bind,ro /usr; exec setpriv --no-new-privs --bounding-set -all$caps $(sed -n 's/^ExecStart=//p' $unit)"
    do sleep 0.2; done ;;
esac
`

func TestService(t *testing.T) {
	onMachine(t, func(t *testing.T, m *machine) {
		const wanted = "/etc/systemd/system/multi-user.target.wants/hmeter.service"
		m.root.write("/run/bin/systemctl", systemctl)
		m.Sh("chmod +x /run/bin/systemctl; mkdir -p /run/systemd/system")
		m.root = m.root.with("PATH=/run/bin:" + os.Getenv("PATH"))
		boot := func() { m.root.must("/run/bin/systemctl", "restart") }
		awaitUp := func(old int) (s control.Status) {
			labtest.Eventually(t, "the service to start a daemon", func() bool {
				r := m.dev.run("hmeter", "status", "--json")
				return r.code == 0 && func() bool { s = decode[control.Status](t, r.stdout); return s.PID != 0 && s.PID != old }()
			})
			return s
		}

		plain := m.up("--all-https")
		m.sudo().must("hmeter", "service", "install")
		m.Sh("test -L " + wanted + "; systemd-analyze verify /etc/systemd/system/hmeter.service")
		s := awaitUp(plain)
		m.kill(s.PID, syscall.SIGKILL)
		s = awaitUp(s.PID)
		if !s.Options.AllHTTPS || s.Owner != "dev" {
			t.Errorf("after a crash: %+v", s)
		}

		// A stream outlasts the service, and a new one starts meanwhile.
		stream := m.repo("shop").stalled()
		m.dev.must("hmeter", "down")
		boot()
		labtest.Eventually(t, "the service to end", func() bool { return m.root.run("pgrep", "-f", "systemctl manage").code == 1 })
		if s := m.status(); s.Verdict != control.IsDown {
			t.Errorf("down did not stay down: %+v", s)
		}
		m.sudo().refused(1, []string{"no pf backend"}, "hmeter", "up", "--backend", "pf")
		m.up()
		s = m.status()
		if !s.Options.AllHTTPS || m.root.run("pgrep", "-f", "service run").code != 0 {
			t.Errorf("up did not start the service as it was: %+v", s)
		}
		close(m.Latch("hold"))
		if out, code := stream.finish(); code != 0 {
			t.Error(out)
		}
		m.wantDefault(m.records(1)[0], "shop")

		m.sudo().must("hmeter", "service", "uninstall")
		m.awaitExit(s.PID)
		m.Sh("test ! -L " + wanted + " -a ! -e /etc/systemd/system/hmeter.service")
	})
}

func TestUninstall(t *testing.T) {
	onMachine(t, func(t *testing.T, m *machine) {
		m.dev.write(".bashrc", "alias l=ls\n")
		state := func() string {
			return m.networking() + m.Sh("cat /home/dev/.bashrc; ls /etc/ssl/certs /usr/local/share/ca-certificates /etc/systemd/system; grep -c BEGIN /etc/ssl/certs/ca-certificates.crt")
		}
		before := state()
		// With no systemd running, it is installed for the next boot.
		m.sudo().must("hmeter", "service", "install")
		m.dev.must("hmeter", "trust", "--shell")
		openShell := m.dev.with("SSL_CERT_FILE=/var/lib/hmeter/ca/bundle.pem")
		openShell.curl(messagesURL)
		pid := m.status().PID
		m.dev.refused(1, []string{"sudo hmeter uninstall"}, "hmeter", "uninstall")
		m.sudo().must("hmeter", "uninstall")
		m.awaitExit(pid)
		if now := state(); now != before {
			t.Errorf("before:\n%s\nnow:\n%s", before, now)
		}
		openShell.curl(messagesURL)
		m.records(1)
		m.Sh("test ! -e /var/lib/hmeter/keys")

		m.up()
		running := openShell.start("cat")
		m.sudo().must("hmeter", "uninstall", "--purge")
		openShell.curl(messagesURL)
		if left := m.Sh("cd /var/lib/hmeter; find . -type f | sort; cat ca/ca.pem"); left != "./ca/bundle.pem\n./ca/ca.pem\n" {
			t.Errorf("left:\n%s", left)
		}
		running.finish()
		m.up()
		m.sudo().must("hmeter", "uninstall", "--purge")
		m.Sh("! find /var/lib/hmeter")
		m.wantNetworking(before[:strings.Index(before, "alias")])
	})
}

func TestDoctorAndLogs(t *testing.T) {
	onMachine(t, func(t *testing.T, m *machine) {
		dev := m.dev.with("HTTPS_PROXY=http://dev:hunter2@proxy.test", "ANTHROPIC_API_KEY=hunter2")
		examine := func(verdict control.Verdict, wantBad ...string) (fix string) {
			t.Helper()
			r := dev.run("hmeter", "doctor", "--json")
			report := decode[doctor.Report](t, r.stdout)
			var bad []string
			for _, c := range report.Checks {
				if c.State == doctor.Bad {
					bad, fix = append(bad, c.Name), c.Fix
				}
			}
			text := dev.run("hmeter", "doctor").stdout
			if report.Verdict != verdict || !slices.Equal(bad, wantBad) || (r.code == 0) != (bad == nil) ||
				!strings.Contains(text, "unset HTTPS_PROXY") || strings.Contains(r.stdout+text, "hunter2") {
				t.Errorf("want %s with %q bad, got exit %d:\n%s", verdict, wantBad, r.code, text)
			}
			return fix
		}
		m.dev.refused(1, []string{"no log yet"}, "hmeter", "logs")
		m.sudo().sh(strings.TrimPrefix(examine(control.IsDown, "backend", "CA"), "sudo "))
		examine(control.Healthy)

		m.Sh("rm /usr/local/share/ca-certificates/hmeter*; cp /run/lab-root.pem /etc/ssl/certs/ca-certificates.crt")
		m.sudo().sh(strings.TrimPrefix(examine(control.Inconsistent, "trust store"), "sudo "))
		examine(control.Healthy)

		m.down()
		m.configure("oops")
		examine(control.IsDown, "config", "backend")
		if log := m.dev.must("hmeter", "logs", "-n", "1"); !strings.HasSuffix(log, "msg=stopped\n") || strings.Count(log, "\n") != 1 {
			t.Error(log)
		}
		m.other.refused(1, []string{"another user"}, "hmeter", "logs")
	})
}
