package tun

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"math"
	"net"
	"net/netip"
	"os"
	"time"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"github.com/hmeter/hmeter/internal/base/reexec"
	"github.com/hmeter/hmeter/internal/capture"
	"github.com/hmeter/hmeter/internal/capture/divert"
	"github.com/hmeter/hmeter/internal/capture/watchdog"
)

const (
	devicePrefix = "hmeter"
	firewallFix  = "accept `iifname \"" + devicePrefix + "*\"` in it"
)

var jobs = []reexec.Job{policyWatchdog.Job(), divert.SocketJob}

// policyWatchdog's argument is the instance.
var policyWatchdog = watchdog.Kind{Name: "tun", MinArgs: 1, Pause: onInstance(removePortRules), Clean: onInstance(clean)}

func onInstance(do func(instance) error) func(args []string) error {
	return func(args []string) error {
		id, ok := parseInstance(args[0])
		if !ok {
			return fmt.Errorf("no instance %q", args[0])
		}
		return do(id)
	}
}

// A policy routes by rules and tables of its own; see rules_linux.go.
type policy struct {
	id       instance
	link     netlink.Link
	families []bool // whether each is IPv4
	priority uint32
	watchdog *watchdog.Process
}

func newRouter(o capture.Options, id instance) (*device, router, error) {
	if _, err := os.Stat("/dev/net/tun"); errors.Is(err, fs.ErrNotExist) {
		return nil, nil, fmt.Errorf("there is no /dev/net/tun; run `modprobe tun`, or pass the device to the container: %w", errors.ErrUnsupported)
	}
	// Packets never leave the machine, so they can be as large as IP allows.
	dev, err := newDevice(devicePrefix+id.String(), maxPacket, id)
	if errors.Is(err, unix.ENODEV) {
		return nil, nil, fmt.Errorf("the kernel has no TUN driver: %w", errors.ErrUnsupported)
	}
	if err != nil {
		return nil, nil, fmt.Errorf("make a TUN device: %w", err)
	}
	p := &policy{id: id}
	if err := p.bringUp(dev); err != nil {
		return nil, nil, errors.Join(fmt.Errorf("set up %s: %w", dev.name, err), dev.close())
	}
	if p.watchdog, err = policyWatchdog.Start(o.Log, id.String()); err != nil {
		return nil, nil, errors.Join(err, dev.close())
	}
	if err := p.addKeepRules(); err != nil {
		return nil, nil, errors.Join(err, p.Close(), dev.close())
	}
	return dev, p, nil
}

// disableOffloads makes each read one packet. With offloads it can need 128 buffers.
func disableOffloads(dev *device) error {
	raw, err := dev.tun.File().SyscallConn()
	if err != nil {
		return err
	}
	return divert.Control(raw, func(fd int) error { return unix.IoctlSetInt(fd, unix.TUNSETOFFLOAD, 0) })
}

func (p *policy) bringUp(dev *device) (err error) {
	if p.link, err = netlink.LinkByName(dev.name); err != nil {
		return err
	}
	// The scope and the lifetime keep other traffic from choosing these addresses.
	local4, _ := p.id.ends(true)
	if err := errors.Join(disableOffloads(dev), netlink.LinkSetUp(p.link),
		netlink.AddrAdd(p.link, &netlink.Addr{IPNet: hostNet(local4), Scope: unix.RT_SCOPE_LINK})); err != nil {
		return err
	}
	p.families = []bool{true}
	local6, _ := p.id.ends(false)
	addr6 := &netlink.Addr{IPNet: hostNet(local6), Flags: unix.IFA_F_NODAD | unix.IFA_F_NOPREFIXROUTE}
	if os.WriteFile("/proc/sys/net/ipv6/conf/"+dev.name+"/use_oif_addrs_only", []byte("1"), 0) == nil {
		addr6.PreferedLft, addr6.ValidLft = 0, math.MaxUint32
	}
	if netlink.AddrAdd(p.link, addr6) != nil {
		return nil // IPv6 is off
	}
	p.families = append(p.families, false)
	// The kernel makes the address local a moment later.
	for range 200 {
		if routes, err := netlink.RouteGet(local6.AsSlice()); err == nil && routes[0].Type == unix.RTN_LOCAL {
			break
		}
		time.Sleep(5 * time.Millisecond)
	}
	return nil
}

func hostNet(addr netip.Addr) *net.IPNet {
	return &net.IPNet{IP: addr.AsSlice(), Mask: net.CIDRMask(addr.BitLen(), addr.BitLen())}
}

func (p *policy) addKeepRules() (err error) {
	if p.priority, err = firstPriority(); err != nil {
		return fmt.Errorf("list the routing rules: %w", err)
	}
	for _, is4 := range p.families {
		if err := p.addRule(is4, keepTable); err != nil {
			return err
		}
		if err := netlink.RouteReplace(p.route(is4, keepTable, nil)); err != nil {
			return fmt.Errorf("add a route: %w", err)
		}
	}
	return p.requirePortRules()
}

// route leads to the device from a port's table. With no dst it is the default.
func (p *policy) route(is4 bool, port uint16, dst *net.IPNet) *netlink.Route {
	local, _ := p.id.ends(is4)
	if dst == nil {
		dst = &net.IPNet{IP: make(net.IP, local.BitLen()/8), Mask: net.CIDRMask(0, local.BitLen())}
	}
	r := &netlink.Route{LinkIndex: p.link.Attrs().Index, Table: int(p.id.table(port)), Dst: dst, Scope: netlink.SCOPE_LINK, Protocol: protocol}
	if is4 {
		r.Src = local.AsSlice()
	}
	return r
}

func (p *policy) Renew() (lapsed bool, err error) { return p.watchdog.Renew() }

func (p *policy) Apply(c divert.Change) error {
	for _, dst := range c.Add {
		to := hostNet(dst.Addr())
		if c.AllHTTPS && dst.Port() == 443 {
			to = nil
		}
		if err := netlink.RouteReplace(p.route(dst.Addr().Is4(), dst.Port(), to)); err != nil {
			return fmt.Errorf("add a route to %s through %s: %w", dst.Addr(), p.link.Attrs().Name, err)
		}
	}
	for _, port := range divert.Ports(c.Add) {
		for _, is4 := range p.families {
			if err := p.addRule(is4, port); err != nil {
				return err
			}
		}
	}
	for _, dst := range c.Remove {
		if err := netlink.RouteDel(p.route(dst.Addr().Is4(), dst.Port(), hostNet(dst.Addr()))); err != nil && !errors.Is(err, unix.ESRCH) {
			return fmt.Errorf("remove the route to %s: %w", dst.Addr(), err)
		}
	}
	return nil
}

func (p *policy) Dial(ctx context.Context, dst netip.AddrPort, c *capture.Conn) (*net.TCPConn, error) {
	return divert.Dial(ctx, dst, c, false) // the client's address is the device's
}

func (p *policy) Explain(dst netip.AddrPort) error {
	family := familyOf(dst.Addr().Is4())
	rules, err := listRules(family)
	if err != nil {
		return err
	}
	name, own := p.link.Attrs().Name, 0
	var earlier *netlink.Rule
	for _, rule := range rules {
		id, port, ours := parseRule(rule)
		if ours && id == p.id && (port == keepTable || port == dst.Port()) {
			own++
		} else if !ours && own == 0 && rule.Table != unix.RT_TABLE_LOCAL {
			earlier = &rule
		}
	}
	routes, err := netlink.RouteListFiltered(family, &netlink.Route{Table: int(p.id.table(dst.Port()))}, netlink.RT_FILTER_TABLE)
	switch {
	case own < 2:
		return fmt.Errorf("another program flushed the routing rules of %s", name)
	case err == nil && len(routes) == 0:
		return fmt.Errorf("another program flushed the routes of %s", name)
	case earlier != nil:
		return fmt.Errorf("routing rule %d, perhaps a VPN's, now comes before those of %s", earlier.Priority, name)
	}
	return fmt.Errorf("an output firewall, perhaps a VPN's, drops or marks what is routed to %s; "+
		"accept `oifname \"%s*\"` in it, or use another backend", name, devicePrefix)
}

func (p *policy) Release() error { return removePortRules(p.id) }

func (p *policy) Close() error {
	err := clean(p.id)
	p.watchdog.Stop(err == nil)
	// A child between fork and exec would keep the descriptor, and so the device.
	if errLink := netlink.LinkDel(p.link); !errors.Is(errLink, unix.ENODEV) {
		err = errors.Join(err, errLink)
	}
	return err
}
