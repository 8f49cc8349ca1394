package tun

import (
	"golang.org/x/sys/unix"

	"github.com/hmeter/hmeter/internal/base/reexec"
	"github.com/hmeter/hmeter/internal/capture"
)

const firewallFix = "allow utun devices in it"

var jobs = []reexec.Job{utunWatchdog.Job()}

func newRouter(o capture.Options, id instance) (*device, router, error) {
	return newUtun(o, id, utunSystem{
		// The kernel adds the first free number to this name.
		create: func(mtu int) (*device, error) { return newDevice("utun", mtu, id) },
		bind: func(fd int, is4 bool, index int) error {
			if is4 {
				return unix.SetsockoptInt(fd, unix.IPPROTO_IP, unix.IP_BOUND_IF, index)
			}
			return unix.SetsockoptInt(fd, unix.IPPROTO_IPV6, unix.IPV6_BOUND_IF, index)
		},
	})
}

func sweep(stateDir string) error { return sweepUtun(stateDir) }
