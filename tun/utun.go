package tun

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"net"
	"net/netip"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"github.com/hmeter/hmeter/internal/base/files"
	"github.com/hmeter/hmeter/internal/capture"
	"github.com/hmeter/hmeter/internal/capture/divert"
	"github.com/hmeter/hmeter/internal/capture/watchdog"
)

const utunMTU = 9000

// utunWatchdog's arguments are the two fields of a routeList.
var utunWatchdog = watchdog.Kind{
	Name:    "utun",
	MinArgs: 2,
	Pause:   func(args []string) error { return routeList{args[0], args[1]}.withdraw() },
	// The routes have gone with the device.
	Clean: func(args []string) error { return routeList{args[0], args[1]}.remove() },
}

// A routeList is a file of the addresses that may be routed to a device.
type routeList struct{ path, device string }

const routeListPrefix = "utun-routes-"

// withdraw removes those routes.
func (l routeList) withdraw() error {
	text, err := os.ReadFile(l.path)
	if errors.Is(err, fs.ErrNotExist) {
		return nil
	}
	for field := range strings.FieldsSeq(string(text)) {
		addr, errAddr := netip.ParseAddr(field)
		if errAddr == nil {
			errAddr = hostRoute("delete", addr, l.device)
		}
		err = errors.Join(err, errAddr)
	}
	if err != nil {
		return err
	}
	return l.remove()
}

func (l routeList) remove() error {
	if err := os.Remove(l.path); !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	return nil
}

func inet(is4 bool) string {
	if is4 {
		return "inet"
	}
	return "inet6"
}

func route(verb string, is4 bool, args ...string) error {
	out, err := divert.Tool("", "route", append([]string{"-q", "-n", verb, "-" + inet(is4)}, args...)...)
	if strings.Contains(out, "File exists") || strings.Contains(out, "not in table") {
		return nil
	}
	return err
}

func hostRoute(verb string, addr netip.Addr, device string) error {
	return route(verb, addr.Is4(), netip.PrefixFrom(addr, addr.BitLen()).String(), "-iface", device)
}

// utunSystem holds the calls that only macOS has.
type utunSystem struct {
	create func(mtu int) (*device, error)
	// bind makes a socket leave by one interface, whatever the routes say.
	bind func(fd int, is4 bool, index int) error
}

// A utun routes on macOS, where a route takes every port and protocol.
type utun struct {
	routeList
	dev      *device
	system   utunSystem
	watchdog *watchdog.Process
	lapsed   bool // seen while applying, and not yet reported
}

func newUtun(o capture.Options, id instance, system utunSystem) (*device, router, error) {
	if o.AllHTTPS {
		return nil, nil, fmt.Errorf("macOS cannot route by port, so --all-https needs --backend pf: %w", errors.ErrUnsupported)
	}
	path, err := filepath.Abs(filepath.Join(o.StateDir, routeListPrefix+id.String()))
	if err != nil {
		return nil, nil, err
	}
	dev, err := system.create(utunMTU)
	if err != nil {
		return nil, nil, fmt.Errorf("make a utun device: %w", err)
	}
	u := &utun{routeList: routeList{path, dev.name}, dev: dev, system: system}
	if err = u.bringUp(true); err == nil {
		if err := u.bringUp(false); err != nil {
			o.Log.Warn("IPv6 may not be diverted", "error", err)
		}
		dev.passthrough, err = startPassthrough(dev, u.bypass)
	}
	if err == nil {
		u.watchdog, err = utunWatchdog.Start(o.Log, u.path, u.device)
	}
	if err != nil {
		return nil, nil, errors.Join(err, dev.close())
	}
	return dev, u, nil
}

func (u *utun) bringUp(is4 bool) error {
	local, peer := u.dev.id.ends(is4)
	if _, err := divert.Tool("", "ifconfig", u.device, inet(is4), netip.PrefixFrom(local, local.BitLen()).String(), local.String(), "up"); err != nil {
		return err
	}
	// A socket with the device's address looks among the device's scoped routes
	// first. That keeps a connection on it after its host route is withdrawn.
	return errors.Join(hostRoute("add", peer, u.device), route("add", is4, "default", "-iface", u.device, "-ifscope", u.device))
}

func (u *utun) Renew() (lapsed bool, err error) {
	lapsed, err = u.watchdog.Renew()
	lapsed, u.lapsed = lapsed || u.lapsed, false
	return lapsed, err
}

func addrsOf(targets []netip.AddrPort) map[netip.Addr]bool {
	addrs := map[netip.Addr]bool{}
	for _, dst := range targets {
		if !dst.Addr().IsLoopback() {
			addrs[dst.Addr()] = true
		}
	}
	return addrs
}

func (u *utun) Apply(c divert.Change) error {
	u.dev.passthrough.targets.Store(&c.All)
	var list []byte
	for addr := range addrsOf(slices.Concat(c.All, c.Remove)) {
		list = append(addr.AppendTo(list), '\n')
	}
	if err := files.WriteAtomic(u.path, list, 0o600); err != nil {
		return err
	}
	wanted := addrsOf(c.All)
	for _, addr := range slices.SortedFunc(maps.Keys(addrsOf(slices.Concat(c.Add, c.Remove))), netip.Addr.Compare) {
		verb := "delete"
		if wanted[addr] {
			verb = "add"
		}
		// One command for each route can take longer than the lease.
		var err error
		if u.lapsed, err = u.Renew(); err != nil {
			return err
		}
		if err := hostRoute(verb, addr, u.device); err != nil {
			return err
		}
	}
	return nil
}

// bypass makes a socket reach dst the way it would without the device. It asks
// for the route to a neighbour of dst, so that it follows a VPN.
func (u *utun) bypass(fd int, dst netip.Addr) error {
	for step := 1; step < 256; step++ {
		near := dst.AsSlice()
		near[len(near)-1] ^= byte(step)
		// Connecting a UDP socket sends nothing.
		conn, err := net.DialUDP("udp", nil, &net.UDPAddr{IP: near, Port: 443})
		if err != nil {
			return err
		}
		source := conn.LocalAddr().(*net.UDPAddr).AddrPort().Addr().Unmap().WithZone("")
		conn.Close()
		link, err := interfaceWith(source)
		if err != nil {
			return err
		}
		if link != nil && link.Name != u.device {
			return u.system.bind(fd, dst.Is4(), link.Index)
		}
	}
	return fmt.Errorf("no interface leads to %s", dst)
}

func (u *utun) Dial(ctx context.Context, dst netip.AddrPort, c *capture.Conn) (*net.TCPConn, error) {
	return capture.Dial(ctx, dst, c.Client, func(fd int) error { return u.bypass(fd, dst.Addr()) })
}

func (u *utun) Explain(netip.AddrPort) error {
	return fmt.Errorf("another program, perhaps a VPN, removed the routes of %s or blocks it; try --backend pf", u.device)
}

func (u *utun) Release() error { return u.withdraw() }

func (u *utun) Close() error {
	err := u.remove()
	u.watchdog.Stop(err == nil)
	return err
}

func sweepUtun(stateDir string) (err error) {
	files, _ := os.ReadDir(stateDir) // it need not exist
	for _, file := range files {
		number, ours := strings.CutPrefix(file.Name(), routeListPrefix)
		if id, ok := parseInstance(number); ours && ok {
			live, errID := id.live()
			if errID == nil && !live {
				errID = routeList{path: filepath.Join(stateDir, file.Name())}.remove()
			}
			err = errors.Join(err, errID)
		}
	}
	return err
}
