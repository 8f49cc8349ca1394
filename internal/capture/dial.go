package capture

import (
	"context"
	"net"
	"net/netip"
	"syscall"
	"time"
)

// Dial connects to dst on behalf of a client. On Linux the socket belongs to the
// client's user and group, so that firewall and routing rules for them still
// apply. prepare, if not nil, sets options on the socket before it connects.
func Dial(ctx context.Context, dst netip.AddrPort, client Client, prepare func(fd int) error) (*net.TCPConn, error) {
	// The dialer makes the socket on this goroutine, and then calls Control.
	restore, err := ownSockets(client)
	if err != nil {
		return nil, err
	}
	defer restore()
	dialer := net.Dialer{Control: func(_, _ string, raw syscall.RawConn) (err error) {
		restore()
		if prepare == nil {
			return nil
		}
		if errRaw := raw.Control(func(fd uintptr) { err = prepare(int(fd)) }); errRaw != nil {
			return errRaw
		}
		return err
	}}
	dialer.KeepAliveConfig = PatientKeepAlive()
	conn, err := dialer.DialContext(ctx, "tcp", dst.String())
	if err != nil {
		return nil, err
	}
	return conn.(*net.TCPConn), nil
}

// PatientKeepAlive is for a socket whose client's own settings are not known. It
// finds a peer that has vanished, but a short outage does not end a quiet stream.
func PatientKeepAlive() net.KeepAliveConfig {
	return net.KeepAliveConfig{Enable: true, Idle: 30 * time.Second, Interval: 30 * time.Second, Count: 10}
}
