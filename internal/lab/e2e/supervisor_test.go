//go:build linux

package e2e

import (
	"fmt"
	"os"
	"strconv"
	"strings"
	"syscall"
	"testing"

	"github.com/hmeter/hmeter/internal/cli/doctor"
	"github.com/hmeter/hmeter/internal/data/control"
	"github.com/hmeter/hmeter/internal/lab/labtest"
)

// withService installs the service under a script that stands in for systemctl.
func (m *machine) withService(script string) {
	m.root.write("/run/bin/systemctl", script)
	m.Sh("chmod +x /run/bin/systemctl; mkdir -p /run/systemd/system /run/hmeter-service")
	m.root = m.root.with("PATH=/run/bin:" + os.Getenv("PATH"))
	m.root.must("hmeter", "service", "install") // without sudo, so there is no owner yet
	m.root.must("hmeter", "down")
	m.up()
}

// awaitDaemon waits for a daemon other than old, with a service row in that state.
func (m *machine) awaitDaemon(old int, want doctor.State) (pid int) {
	m.t.Helper()
	labtest.Eventually(m.t, fmt.Sprint("a daemon whose service is ", want), func() bool {
		r := m.dev.run("hmeter", "status", "--json")
		if r.code != 0 {
			return false
		}
		pid = decode[control.Status](m.t, r.stdout).PID
		for _, c := range decode[doctor.Report](m.t, m.dev.run("hmeter", "doctor", "--json").stdout).Checks {
			if c.Name == "service" {
				return pid != 0 && pid != old && c.State == want
			}
		}
		return false
	})
	return pid
}

func TestTheSupervisorAdoptsItsDaemon(t *testing.T) {
	onMachine(t, func(t *testing.T, m *machine) {
		m.withService(strings.Replace(systemctl, "env -i", "env -i RUNTIME_DIRECTORY=/run/hmeter-service", 1))
		supervisor := func() int {
			pid, _ := strconv.Atoi(strings.TrimSpace(m.Sh("pgrep -f '^[^ ]*hmeter service run'")))
			return pid
		}
		start := func() { m.root.must("/run/bin/systemctl", "restart") }
		awaitEnd := func() {
			labtest.Eventually(t, "the service to end", func() bool { return m.root.run("pgrep", "-f", "systemctl manage|service run").code == 1 })
		}
		pid := m.awaitDaemon(0, doctor.OK)

		// The manager is held up, so that doctor sees the daemon alone.
		manager, _ := strconv.Atoi(strings.TrimSpace(m.Sh("cat /run/unit.pid")))
		m.kill(manager, syscall.SIGSTOP)
		m.kill(supervisor(), syscall.SIGKILL)
		m.awaitDaemon(0, doctor.Bad)
		m.kill(manager, syscall.SIGCONT)
		if now := m.awaitDaemon(0, doctor.OK); now != pid {
			t.Errorf("daemon %d was replaced by %d", pid, now)
		}
		m.kill(pid, syscall.SIGKILL)
		pid = m.awaitDaemon(pid, doctor.OK)

		// An adopted daemon's `down` ends the service too, and a start on request undoes it.
		m.kill(supervisor(), syscall.SIGKILL)
		m.awaitDaemon(0, doctor.OK)
		m.down()
		awaitEnd()
		start()
		m.awaitDaemon(pid, doctor.OK)

		m.down()
		awaitEnd()
		m.Sh("rm /run/hmeter-service/*") // as a reboot does
		start()
		awaitEnd()
		if s := m.status(); s.Verdict != control.IsDown {
			t.Errorf("down did not outlast a reboot: %+v", s)
		}
	})
}

func TestUpThroughTheServiceLosesARace(t *testing.T) {
	onMachine(t, func(t *testing.T, m *machine) {
		// With /run/race there, another daemon starts just ahead of the supervisor.
		const rival = `restart) stop; if [ -e /run/race ]; then
			setsid hmeter up --foreground >/dev/null 2>&1 &
			until hmeter status >/dev/null; do sleep 0.05; done
		fi;`
		m.withService(strings.Replace(systemctl, "restart) stop;", rival, 1))
		m.down()
		m.Sh("touch /run/race")
		if r := m.sudo().run("hmeter", "up"); r.code != 0 || !strings.Contains(r.stderr, "is up already") {
			t.Error(r)
		}
		pid := m.awaitDaemon(0, doctor.OK)
		m.root.must("/run/bin/systemctl", "stop")
		m.awaitExit(pid)
	})
}
