package pf

import (
	"encoding/binary"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"os"
	"slices"
	"syscall"

	"github.com/google/nftables"
	"github.com/mdlayher/netlink"
	"golang.org/x/sys/unix"

	"github.com/hmeter/hmeter/internal/capture"
	"github.com/hmeter/hmeter/internal/capture/divert"
)

// An nftable is a table that belongs to a netlink socket: nobody else can change
// it, and the kernel removes it when the socket closes.
type nftable struct {
	netfilter
	allHTTPS bool // its rules are in place

	obstructed bool // something drops the connections that it redirects

	conn      *nftables.Conn
	heartbeat *net.UDPConn // renews the lease
	parked    *os.File     // see park

	table                            *nftables.Table
	output                           *nftables.Chain
	targets4, targets6, lease, bound *nftables.Set
	members                          map[netip.AddrPort]bool // of the two sets of targets
}

func newNftables(l *capture.Loopback) (divert.Rules, error) {
	t := &nftable{
		netfilter: netfilter{l.Port4, l.Port6},
		table:     &nftables.Table{Family: nftables.TableFamilyINet, Name: fmt.Sprint("hmeter_", l.Port4)},
		members:   map[netip.AddrPort]bool{},
	}
	var socket *netlink.Conn
	var err error
	t.conn, err = nftables.New(nftables.AsLasting(), nftables.WithSockOptions(func(c *netlink.Conn) error {
		socket = c
		return nil
	}))
	if err != nil {
		return nil, nftablesError(err)
	}
	if err = t.create(socket); err == nil {
		t.define()
		err = t.conn.Flush()
	}
	if err != nil {
		return nil, errors.Join(nftablesError(err), t.conn.CloseLasting())
	}
	dialer := net.Dialer{Control: func(_, _ string, raw syscall.RawConn) error {
		return divert.Control(raw, func(fd int) error { return unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_MARK, divert.Mark) })
	}}
	heartbeat, err := dialer.Dial("udp4", l.Addr().String())
	if err != nil {
		return nil, errors.Join(fmt.Errorf("open the lease's socket: %w", err), t.conn.CloseLasting())
	}
	t.heartbeat = heartbeat.(*net.UDPConn)
	if t.parked, err = park(socket); err != nil {
		return nil, errors.Join(fmt.Errorf("park the netlink socket: %w", err), t.heartbeat.Close(), t.conn.CloseLasting())
	}
	return t, nil
}

// park makes socket the last file to close when the process is killed. If the
// table went first, the clients would never hear that their connections have
// ended. It leaves the socket unread in the queue of another, and the kernel
// releases such files only after those that it was closing already.
func park(socket *netlink.Conn) (*os.File, error) {
	raw, err := socket.SyscallConn()
	if err != nil {
		return nil, err
	}
	pair, err := unix.Socketpair(unix.AF_UNIX, unix.SOCK_DGRAM|unix.SOCK_CLOEXEC, 0)
	if err != nil {
		return nil, err
	}
	defer unix.Close(pair[0])
	holder := os.NewFile(uintptr(pair[1]), "parked netlink socket")
	if err := divert.Control(raw, func(fd int) error { return unix.Sendmsg(pair[0], []byte{0}, unix.UnixRights(fd), nil, 0) }); err != nil {
		return nil, errors.Join(err, holder.Close())
	}
	return holder, nil
}

func nftablesError(err error) error {
	for _, missing := range []error{unix.EOPNOTSUPP, unix.EPROTONOSUPPORT, unix.EAFNOSUPPORT, unix.EINVAL, unix.ENOENT} {
		if errors.Is(err, missing) {
			return fmt.Errorf("the kernel lacks nftables with NAT and owned tables, from Linux 5.12 (%w): %w", missing, errors.ErrUnsupported)
		}
	}
	return fmt.Errorf("set up nftables: %w", err)
}

// create makes the table by hand, since the library drops a table's flags.
func (t *nftable) create(socket *netlink.Conn) error {
	const owned = 2 // NFT_TABLE_F_OWNER
	attrs, err := netlink.MarshalAttributes([]netlink.Attribute{
		{Type: unix.NFTA_TABLE_NAME, Data: []byte(t.table.Name + "\x00")},
		{Type: unix.NFTA_TABLE_FLAGS, Data: binary.BigEndian.AppendUint32(nil, owned)},
	})
	if err != nil {
		return err
	}
	const newTable = unix.NFNL_SUBSYS_NFTABLES<<8 | unix.NFT_MSG_NEWTABLE
	if _, err := socket.SendMessages([]netlink.Message{
		netfilterMessage(unix.NFNL_MSG_BATCH_BEGIN, 0, 0, unix.NFNL_SUBSYS_NFTABLES, nil),
		netfilterMessage(newTable, netlink.Acknowledge|netlink.Create|netlink.Excl, unix.NFPROTO_INET, 0, attrs),
		netfilterMessage(unix.NFNL_MSG_BATCH_END, 0, 0, unix.NFNL_SUBSYS_NFTABLES, nil),
	}); err != nil {
		return err
	}
	_, err = socket.Receive()
	return err
}

// Renew sends a datagram that a rule turns into a fresh lease, and then drops.
// A transaction would do too, but each one restarts every listing and change
// that other programs have under way.
func (t *nftable) Renew() (lapsed bool, err error) {
	if _, err := t.heartbeat.Write([]byte{0}); !errors.Is(err, unix.EPERM) {
		return false, errors.New("packets on loopback do not reach the NAT rules; " +
			"remove the `notrack` rule that covers them, or use --backend ebpf")
	}
	return false, nil
}

func (t *nftable) Apply(c divert.Change) error {
	if c.AllHTTPS && !t.allHTTPS {
		t.defineAllHTTPS()
		if err := t.conn.Flush(); err != nil {
			return err
		}
		t.allHTTPS = true
	}
	remove := slices.DeleteFunc(slices.Clone(c.Remove), func(dst netip.AddrPort) bool { return !t.members[dst] })
	if err := t.update(c.Add, true, t.conn.SetAddElements); err != nil {
		return err
	}
	return t.update(remove, false, t.conn.SetDeleteElements)
}

func (t *nftable) update(list []netip.AddrPort, member bool, op func(*nftables.Set, []nftables.SetElement) error) error {
	const perMessage = 512 // an attribute holds at most 64 KiB
	for some := range slices.Chunk(list, perMessage) {
		elements := map[*nftables.Set][]nftables.SetElement{}
		for _, dst := range some {
			set := t.targets6
			if dst.Addr().Is4() {
				set = t.targets4
			}
			// Each part of a key is padded to 4 bytes.
			key := append(binary.BigEndian.AppendUint16(dst.Addr().AsSlice(), dst.Port()), 0, 0)
			elements[set] = append(elements[set], nftables.SetElement{Key: key})
		}
		for set, some := range elements {
			if err := op(set, some); err != nil {
				return err
			}
		}
		if err := t.conn.Flush(); err != nil {
			return err
		}
		for _, dst := range some {
			if member {
				t.members[dst] = true
			} else {
				delete(t.members, dst)
			}
		}
	}
	return nil
}

func (t *nftable) Explain(dst netip.AddrPort) error {
	if rules, err := t.conn.GetRules(t.table, t.output); err != nil || len(rules) == 0 {
		return fmt.Errorf("the rules of the nftables table %s are gone", t.table.Name)
	}
	t.obstructed = true
	return t.blocked(dst)
}

// Release keeps the chains and the rules outside output, without which the
// kernel would stop translating the packets of open connections.
func (t *nftable) Release() error {
	t.conn.FlushChain(t.output)
	err := t.conn.Flush()
	if t.obstructed {
		_ = t.undoRedirects() // without ctnetlink, those clients wait until they give up
	}
	return err
}

func (t *nftable) Close() error {
	// A child between fork and exec would keep the socket, and so the table.
	t.conn.DelTable(t.table)
	return errors.Join(t.conn.Flush(), t.conn.CloseLasting(), t.heartbeat.Close(), t.parked.Close())
}
