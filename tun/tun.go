// Package tun diverts connections by routing them into a TUN device, on Linux
// and macOS.
//
// It has no TCP stack of its own. Each packet is rewritten so that it seems to
// come from a peer behind the device, addressed to a listener on the device, and
// the kernel's TCP does the rest. Which connections to decrypt, and what to do
// with them, is left to the caller.
package tun

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"net"
	"net/netip"
	"strconv"
	"sync/atomic"

	"github.com/hmeter/hmeter/attribution"
	"github.com/hmeter/hmeter/internal/base/reexec"
	"github.com/hmeter/hmeter/internal/capture"
	"github.com/hmeter/hmeter/internal/capture/divert"
)

var initCalled atomic.Bool

// Init must be called at the top of main, before anything that has an effect.
// The backend starts the program's own executable again, as root, for helpers
// such as the watchdog that lifts the rules when the program freezes or dies. In
// a helper, Init does that work and exits. Otherwise it returns at once.
func Init() {
	reexec.Dispatch(jobs...)
	initCalled.Store(true)
}

// Start begins to divert connections, and needs root and [Init]. If the system lacks
// what it takes, the error wraps errors.ErrUnsupported. A failure leaves nothing behind.
func Start(o Options) (Backend, error) {
	if !initCalled.Load() {
		return nil, errors.New("the watchdog has no entry point: call tun.Init at the top of main")
	}
	return start(o, newRouter)
}

// Sweep removes what daemons that are gone have left. It leaves alone one that
// is running or draining.
func Sweep(stateDir string) error { return sweep(stateDir) }

// A router is what differs between systems: how packets get to the device. Its
// methods are those of divert.Rules.
type router interface {
	Renew() (lapsed bool, err error)
	Apply(divert.Change) error
	Dial(ctx context.Context, dst netip.AddrPort, c *capture.Conn) (*net.TCPConn, error)
	Explain(dst netip.AddrPort) error
	Release() error
	Close() error
}

// An instance tells one daemon's device, addresses and rules from those of one
// that is still draining.
type instance uint16

const instances = 1 << 13

// ends returns the device's address and its peer's. They are from the range for
// benchmarks (RFC 2544), clear of the parts that Clash and OrbStack use, and
// from a unique local prefix.
func (id instance) ends(is4 bool) (local, peer netip.Addr) {
	if is4 {
		local = netip.AddrFrom4([4]byte{198, 19, 64 + byte(id>>6), byte(id<<2) + 1})
	} else {
		local = netip.AddrFrom16([16]byte{0xfd, 'h', 'm', 'e', 't', 'e', byte(id >> 8), byte(id), 15: 1})
	}
	return local, local.Next()
}

func (id instance) String() string { return strconv.Itoa(int(id)) }

func parseInstance(s string) (id instance, ok bool) {
	n, err := strconv.ParseUint(s, 10, 16)
	return instance(n), err == nil && n < instances
}

// owns reports whether addr is one of the device's own two.
func (id instance) owns(addr netip.Addr) bool {
	local, _ := id.ends(addr.Is4())
	return addr == local
}

// live reports whether some device has the instance's address. That ends with
// the daemon, however it dies.
func (id instance) live() (bool, error) {
	local, _ := id.ends(true)
	link, err := interfaceWith(local)
	return link != nil, err
}

// interfaceWith returns the interface that has an address, or nil.
func interfaceWith(addr netip.Addr) (*net.Interface, error) {
	links, err := net.Interfaces()
	if err != nil {
		return nil, err
	}
	for _, link := range links {
		prefixes, err := link.Addrs()
		if err != nil {
			return nil, err
		}
		for _, p := range prefixes {
			if prefix, ok := p.(*net.IPNet); ok && prefix.IP.Equal(addr.AsSlice()) {
				return &link, nil
			}
		}
	}
	return nil, nil
}

func freeInstance() (instance, error) {
	for {
		id := instance(rand.N(instances))
		if live, err := id.live(); err != nil || !live {
			return id, err
		}
	}
}

// An opener makes a device with the instance's addresses, and its router.
type opener func(capture.Options, instance) (*device, router, error)

func start(o capture.Options, open opener) (capture.Backend, error) {
	o = divert.Defaults(o)
	id, err := freeInstance()
	if err != nil {
		return nil, err
	}
	dev, routes, err := open(o, id)
	if err != nil {
		return nil, err
	}
	r := &rules{router: routes, device: dev}
	listener, err := dev.listen()
	if err != nil {
		return nil, errors.Join(err, r.Close())
	}
	dev.start(listener)
	// A socket that chose its source address does not take the device's routes.
	return divert.Start(divert.Config{Options: o, Listener: listener, Rules: r, Device: dev.name, Bypass: capture.DeviceBound})
}

type rules struct {
	router
	device     *device
	obstructed bool // connections have failed to arrive
}

func (r *rules) Origin(c *net.TCPConn) (src, dst netip.AddrPort, err error) {
	return r.device.nat.origin(capture.AddrPort(c.RemoteAddr()), false)
}

func (r *rules) Explain(dst netip.AddrPort) error {
	r.obstructed = true
	if err := r.device.failure(); err != nil {
		return fmt.Errorf("the device %s is gone: %w", r.device.name, err)
	}
	if r.device.nat.unanswered(dst) {
		return fmt.Errorf("an input firewall drops connections that arrive on %s; %s, or use another backend", r.device.name, firewallFix)
	}
	return r.router.Explain(dst)
}

// Release also fails the connects that are held up. They have the device's address,
// so they cannot go direct, and would wait for minutes.
func (r *rules) Release() error {
	err := r.router.Release()
	if r.obstructed {
		for _, client := range r.device.nat.waiting() {
			if socket, err := attribution.FindSocket(client.src, client.dst); err == nil {
				_ = socket.Destroy() // where the kernel cannot, it times out
			}
		}
	}
	return err
}

func (r *rules) Close() error { return errors.Join(r.router.Close(), r.device.close()) }
