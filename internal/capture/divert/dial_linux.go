package divert

import (
	"context"
	"fmt"
	"net"
	"net/netip"

	"golang.org/x/sys/unix"

	"github.com/hmeter/hmeter/attribution"
	"github.com/hmeter/hmeter/internal/capture"
)

// noGroup stands for a group that could not be found. It must not be root's.
const noGroup = 65534

func ownerFor(c *capture.Conn) capture.Client {
	client := c.Client
	if client.GID < 0 {
		client.GID = noGroup
	}
	return client
}

// JoinProxy replaces fd by a socket in the cgroup of c's client, if that is a
// transparent proxy, since its rules may exempt it by cgroup. Where that cannot be
// done, fd stays as it is, and the connection comes back once more.
func JoinProxy(ctx context.Context, fd int, c *capture.Conn) {
	if c.Loops == 0 {
		return
	}
	socket, errSocket := attribution.FindSocket(c.ClientEnds())
	root, errRoot := cgroupRoot()
	if errSocket != nil || errRoot != nil {
		return
	}
	if group, err := openCgroup(root, socket, c.PID); err == nil {
		defer group.Close()
		_ = replaceSocket(ctx, fd, group, ownerFor(c))
	}
}

// Dial connects to dst with Mark, as the client's user and group. If the client's
// cgroup has traffic filters of its own, the socket is made in there, so that
// they decide. With keepSource it also has the client's source address.
func Dial(ctx context.Context, dst netip.AddrPort, c *capture.Conn, keepSource bool) (*net.TCPConn, error) {
	socket, err := attribution.FindSocket(c.Src, c.Dst)
	if err == nil && socket.UID < 0 {
		err = attribution.ErrNoSocket
	}
	if err != nil {
		return nil, fmt.Errorf("find the client to dial for: %w", err)
	}
	client := ownerFor(c)
	group, err := filteredCgroup(socket, client.PID)
	if err != nil {
		return nil, fmt.Errorf("read the traffic filters of process %d: %w", client.PID, err)
	}
	if group != nil {
		defer group.Close()
	}
	return capture.Dial(ctx, dst, client, func(fd int) error {
		if group != nil {
			if err := replaceSocket(ctx, fd, group, client); err != nil {
				return fmt.Errorf("make a socket in the cgroup of process %d: %w", client.PID, err)
			}
		} else {
			JoinProxy(ctx, fd, c)
		}
		if keepSource {
			if err := c.KeepSource(fd, dst); err != nil {
				return fmt.Errorf("bind to %s: %w", c.Src.Addr(), err)
			}
		}
		return unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_MARK, Mark)
	})
}
