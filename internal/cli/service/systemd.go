package service

import (
	"context"
	"errors"
	"fmt"
	"net"
	"os"
	"path/filepath"
	"strconv"
	"strings"

	"github.com/hmeter/hmeter/internal/base/paths"
)

type systemd struct{}

const unit = "hmeter.service"

func (systemd) file() string { return "/etc/systemd/system/" + unit }

const unitText = `# Written by "hmeter service install".
[Unit]
Description=hmeter, the meter of LLM API spend
After=network.target
RequiresMountsFor=%[2]s
StartLimitIntervalSec=120
StartLimitBurst=20

[Service]
Type=notify
ExecStart=%[1]s
Restart=on-failure
RestartSec=1
# After "hmeter down" the daemon outlives this service, to finish its streams.
KillMode=process
LimitNOFILE=65536
# A file here tells a start on request from the one at boot.
RuntimeDirectory=hmeter-service
RuntimeDirectoryPreserve=yes

# The daemon reads users' projects and /proc, and changes the network and the
# trust store, so those cannot be closed to it. It drops SYS_ADMIN itself where
# the kernel does not need it.
CapabilityBoundingSet=CAP_BPF CAP_PERFMON CAP_SYS_ADMIN CAP_NET_ADMIN CAP_NET_RAW CAP_SYS_PTRACE
CapabilityBoundingSet=CAP_CHECKPOINT_RESTORE CAP_DAC_READ_SEARCH CAP_DAC_OVERRIDE CAP_SETUID CAP_SETGID
CapabilityBoundingSet=CAP_KILL CAP_SYS_RESOURCE CAP_SETPCAP
NoNewPrivileges=yes
ProtectSystem=full
ReadWritePaths=%[2]s -/etc/ssl -/etc/pki -/etc/ca-certificates -/usr/local/share/ca-certificates
DevicePolicy=closed
DeviceAllow=/dev/net/tun rw
ProtectClock=yes
ProtectHostname=yes
ProtectKernelLogs=yes
ProtectKernelModules=yes
LockPersonality=yes
RestrictRealtime=yes
RestrictAddressFamilies=AF_UNIX AF_INET AF_INET6 AF_NETLINK AF_PACKET
SystemCallArchitectures=native
SystemCallFilter=~@clock @cpu-emulation @module @mount @obsolete @raw-io @reboot @swap
SystemCallErrorNumber=EPERM

[Install]
WantedBy=multi-user.target
`

func (s systemd) define(argv []string, p paths.Paths) string {
	words := make([]string, len(argv))
	for i, arg := range argv {
		words[i] = s.word(arg)
	}
	return fmt.Sprintf(unitText, strings.Join(words, " "), unitQuote(p.Data))
}

// unitQuote keeps systemd from splitting a text, or taking a % for a specifier.
func unitQuote(text string) string { return strings.ReplaceAll(strconv.Quote(text), "%", "%%") }

func (systemd) word(text string) string { return strings.ReplaceAll(unitQuote(text), "$", "$$") }

func (systemd) prepare(context.Context, paths.Paths) error { return nil }

func (systemd) enable(ctx context.Context) error { return command(ctx, "systemctl", "enable", unit) }

func (systemd) Running() bool { return exists("/run/systemd/system") }

func (s systemd) restart(ctx context.Context) error {
	if !s.Running() {
		return errors.New("systemd is not running")
	}
	_ = command(ctx, "systemctl", "reset-failed", unit) // it fails for a unit that has never run
	return command(ctx, "systemctl", "restart", unit)
}

func (systemd) stop(ctx context.Context) error { return command(ctx, "systemctl", "stop", unit) }

func (systemd) disable(ctx context.Context) error { return command(ctx, "systemctl", "disable", unit) }

func (systemd) endMark() string {
	if dir := os.Getenv("RUNTIME_DIRECTORY"); dir != "" {
		return filepath.Join(dir, "ended")
	}
	return "" // the unit of an earlier version has none
}

// notifier returns a function that ends the wait of `systemctl start`, and sets the
// line that `systemctl status` shows; see sd_notify(3). Elsewhere it does nothing.
func notifier() func(status string) {
	socket := os.Getenv("NOTIFY_SOCKET")
	os.Unsetenv("NOTIFY_SOCKET") // it is not for the daemon
	return func(status string) {
		if conn, err := net.Dial("unixgram", socket); err == nil {
			fmt.Fprintf(conn, "READY=1\nSTATUS=%s", status)
			conn.Close()
		}
	}
}
