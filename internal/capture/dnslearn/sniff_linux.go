package dnslearn

import (
	"context"
	"errors"
	"fmt"
	"net"
	"sync/atomic"

	"github.com/mdlayher/socket"
	"golang.org/x/net/bpf"
	"golang.org/x/sys/unix"
)

// A Sniffer reads the packets of every interface from one AF_PACKET socket.
type Sniffer struct {
	conn   *socket.Conn
	mark   uint32
	closed atomic.Bool
	done   chan struct{}
}

// Start starts reading. No port is watched yet.
func Start(c Config) (*Sniffer, error) {
	device := 0
	if c.Device != "" {
		link, err := net.InterfaceByName(c.Device)
		if err != nil {
			return nil, err
		}
		device = link.Index
	}
	// With protocol 0 nothing arrives before the filter is in place.
	conn, err := socket.Socket(unix.AF_PACKET, unix.SOCK_DGRAM, 0, "packet", nil)
	if errors.Is(err, unix.EAFNOSUPPORT) {
		return nil, fmt.Errorf("reading DNS answers needs a kernel with CONFIG_PACKET: %w", errors.ErrUnsupported)
	}
	if err != nil {
		return nil, fmt.Errorf("open a packet socket: %w", err)
	}
	s := &Sniffer{conn: conn, mark: c.Mark, done: make(chan struct{})}
	const everyProtocol = unix.ETH_P_ALL << 8 // in network order
	if err := errors.Join(s.Watch(nil), conn.SetReadBuffer(1<<20), conn.Bind(&unix.SockaddrLinklayer{Protocol: everyProtocol})); err != nil {
		conn.Close()
		return nil, fmt.Errorf("set up a packet socket: %w", err)
	}
	go s.run(newReader(c), device)
	return s, nil
}

// Watch sets the ports whose SYNs are reported.
func (s *Sniffer) Watch(ports []uint16) error {
	program, err := bpf.Assemble(append([]bpf.Instruction{
		bpf.LoadExtension{Num: bpf.ExtProto},
		bpf.JumpIf{Cond: bpf.JumpEqual, Val: unix.ETH_P_IP, SkipTrue: 1},
		bpf.JumpIf{Cond: bpf.JumpEqual, Val: unix.ETH_P_IPV6, SkipFalse: 4},
		// The daemon's own packets are of no interest as they leave.
		bpf.LoadExtension{Num: bpf.ExtType},
		bpf.JumpIf{Cond: bpf.JumpEqual, Val: unix.PACKET_OUTGOING, SkipFalse: 3},
		bpf.LoadExtension{Num: bpf.ExtMark},
		bpf.JumpIf{Cond: bpf.JumpEqual, Val: s.mark, SkipFalse: 1},
		bpf.RetConstant{},
	}, filter(0, ports)...))
	if err != nil {
		return err
	}
	return s.conn.SetBPF(program)
}

func (s *Sniffer) run(r *reader, device int) {
	defer close(s.done)
	buf := make([]byte, snapLength)
	for {
		n, from, err := s.conn.Recvfrom(context.Background(), buf, 0)
		if err != nil {
			if !s.closed.Load() {
				r.Log.Error("stopped reading DNS answers", "error", err)
			}
			return
		}
		if link, ok := from.(*unix.SockaddrLinklayer); ok {
			r.read(buf[:n], link.Pkttype == unix.PACKET_OUTGOING && link.Ifindex != device)
		}
	}
}

// Close returns once no function of the Config is running.
func (s *Sniffer) Close() error {
	s.closed.Store(true)
	err := s.conn.Close()
	<-s.done
	return err
}
