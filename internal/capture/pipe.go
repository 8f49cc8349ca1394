package capture

import (
	"fmt"
	"net"
	"time"
)

// Pipe returns the two ends of a TCP connection on loopback.
func Pipe() (near, far *net.TCPConn, err error) {
	l, err := net.ListenTCP("tcp4", &net.TCPAddr{IP: net.IPv4(127, 0, 0, 1)})
	if err != nil {
		return nil, nil, err
	}
	defer l.Close()
	conn, err := net.DialTimeout("tcp4", l.Addr().String(), 2*time.Second)
	if err != nil {
		return nil, nil, fmt.Errorf("connect on loopback: %w", err)
	}
	if far, err = l.AcceptTCP(); err != nil {
		conn.Close()
		return nil, nil, err
	}
	return conn.(*net.TCPConn), far, nil
}
