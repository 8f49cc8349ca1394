package pf

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"math/rand/v2"
	"net"
	"net/netip"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"syscall"
	"time"

	"github.com/hmeter/hmeter/internal/capture"
	"github.com/hmeter/hmeter/internal/capture/divert"
	"github.com/hmeter/hmeter/internal/capture/watchdog"
)

// The stock /etc/pf.conf of macOS evaluates only the children of com.apple.
const (
	anchorParent = "com.apple"
	anchorPrefix = anchorParent + "/hmeter."
)

// anchorWatchdog's arguments are the two fields of an anchorID.
var anchorWatchdog = watchdog.Kind{
	Name:    "pf",
	MinArgs: 2,
	Pause:   func(args []string) error { return anchorID{args[0], args[1]}.flush("rules", "nat") },
	Clean: func(args []string) error {
		id := anchorID{args[0], args[1]}
		_ = id.remove() // the second try reports it
		// A pfctl that the daemon started may still be loading the rules.
		time.Sleep(time.Second)
		return ifDead(id.port, id.remove)
	},
}

// An anchorID is enough to find what one daemon left in pf.
type anchorID struct{ stateDir, port string }

func (id anchorID) name() string { return anchorPrefix + id.port }

func (id anchorID) tokenFile() string { return filepath.Join(id.stateDir, "pf-"+id.port+".token") }

// flush never takes "all" or "states", which reach beyond the anchor.
func (id anchorID) flush(parts ...string) (err error) {
	for _, part := range parts {
		_, errPart := pfctl("-a", id.name(), "-F", part)
		err = errors.Join(err, errPart)
	}
	return err
}

// remove empties the anchor, and gives back the token that keeps pf enabled.
func (id anchorID) remove() error {
	if err := id.flush("rules", "nat", "Tables"); err != nil {
		// There is no anchor before the first load, nor after a reboot.
		if anchors, errList := listAnchors(); errList != nil || slices.Contains(anchors, id.name()) {
			return err
		}
	}
	token, err := os.ReadFile(id.tokenFile())
	if err == nil {
		_, _ = pfctl("-X", string(token)) // a reboot or `pfctl -d` has voided it
		err = os.Remove(id.tokenFile())
	}
	if errors.Is(err, fs.ErrNotExist) {
		return nil
	}
	return err
}

func pfctl(args ...string) (string, error) { return divert.Tool("", "pfctl", args...) }

func listAnchors() ([]string, error) {
	out, err := pfctl("-a", anchorParent, "-s", "Anchors")
	return strings.Fields(out), err
}

// An anchor is hmeter's own part of pf's rules on macOS.
type anchor struct {
	anchorID
	port4, port6 uint16
	states       stateTable
	watchdog     *watchdog.Process
}

// newAnchor owns states if it succeeds.
func newAnchor(o capture.Options, l *capture.Loopback, states stateTable) (divert.Rules, error) {
	if err := anchorsApply(); err != nil {
		return nil, err
	}
	stateDir, err := filepath.Abs(o.StateDir)
	if err != nil {
		return nil, err
	}
	a := &anchor{anchorID: anchorID{stateDir, fmt.Sprint(l.Port4)}, port4: l.Port4, port6: l.Port6, states: states}
	if a.watchdog, err = anchorWatchdog.Start(o.Log, a.stateDir, a.port); err != nil {
		return nil, err
	}
	if err := a.enable(); err != nil {
		a.watchdog.Stop(true)
		return nil, err
	}
	return a, nil
}

// anchorsApply returns an error if pf would load the anchor and never use it.
func anchorsApply() error {
	for _, need := range [][2]string{{"nat", "rdr-anchor"}, {"rules", "anchor"}} {
		out, err := pfctl("-s", need[0])
		if err != nil {
			return err
		}
		if line := need[1] + ` "` + anchorParent + `/*"`; !strings.Contains("\n"+out, "\n"+line) {
			return fmt.Errorf("pf's main rules lack `%s`; run `sudo pfctl -f /etc/pf.conf`, or use --backend tun", line)
		}
	}
	out, err := pfctl("-s", "Interfaces", "-v")
	if strings.Contains(strings.Join(strings.Fields(out), " "), "lo0 (skip)") {
		return errors.New("pf skips lo0, which Docker Desktop and some VPNs ask for; run `sudo pfctl -O -f /etc/pf.conf`, or use --backend tun")
	}
	return err
}

// enable takes a reference on pf, which stays on while anyone holds one.
func (a *anchor) enable() error {
	out, err := pfctl("-E")
	if err != nil {
		return err
	}
	_, rest, _ := strings.Cut(out, "Token : ")
	token, _, _ := strings.Cut(rest, "\n")
	if _, err := strconv.ParseUint(token, 10, 64); err != nil {
		return fmt.Errorf("pfctl -E gave no token: %q", out)
	}
	if err := os.WriteFile(a.tokenFile(), []byte(token), 0o600); err != nil {
		_, errBack := pfctl("-X", token)
		return errors.Join(err, errBack)
	}
	return nil
}

func (a *anchor) Renew() (lapsed bool, err error) { return a.watchdog.Renew() }

func (a *anchor) Apply(c divert.Change) error {
	_, err := divert.Tool(anchorRules(c.All, a.port4, a.port6, c.AllHTTPS), "pfctl", "-a", a.name(), "-f", "-")
	return err
}

func (a *anchor) Origin(c *net.TCPConn) (src, dst netip.AddrPort, err error) {
	src, local := capture.AddrPort(c.RemoteAddr()), capture.AddrPort(c.LocalAddr())
	query := newNatlook(src, local)
	if err := a.states.lookup(query); err != nil {
		return src, dst, err
	}
	dst = query.destination(local.Addr().Is4())
	if dst == local {
		return src, dst, errors.New("it was made to the listener itself")
	}
	return src, dst, nil
}

func (a *anchor) Dial(ctx context.Context, dst netip.AddrPort, c *capture.Conn) (*net.TCPConn, error) {
	return capture.Dial(ctx, dst, c.Client, func(fd int) (err error) {
		const count = lastOwnPort - firstOwnPort + 1
		for i, first := 0, rand.N(count); i < count; i++ {
			port := firstOwnPort + (first+i)%count
			var own syscall.Sockaddr = &syscall.SockaddrInet6{Port: port}
			if dst.Addr().Is4() {
				own = &syscall.SockaddrInet4{Port: port}
			}
			if err = syscall.Bind(fd, own); !errors.Is(err, syscall.EADDRINUSE) {
				break
			}
		}
		return err
	})
}

func (a *anchor) Explain(netip.AddrPort) error {
	if out, err := pfctl("-s", "info"); err != nil || !strings.Contains(out, "Status: Enabled") {
		return errors.Join(errors.New("another program disabled pf"), err)
	}
	if err := anchorsApply(); err != nil {
		return err
	}
	if out, err := pfctl("-a", a.name(), "-s", "nat"); err != nil || !strings.Contains(out, "rdr ") {
		return errors.Join(fmt.Errorf("another program flushed the pf anchor %s", a.name()), err)
	}
	return errors.New("pf has the rules and does not divert, as can happen under a VPN or after a system update; restart the Mac, or use --backend tun")
}

// Release keeps pf enabled: its states carry the open connections.
func (a *anchor) Release() error { return a.flush("rules", "nat") }

func (a *anchor) Close() error {
	err := a.remove()
	a.watchdog.Stop(err == nil)
	return errors.Join(err, a.states.Close())
}

func sweepAnchors(stateDir string) error {
	// A token can outlive its anchor, and an anchor the data folder.
	var ports []string
	anchors, _ := listAnchors() // it fails when the parent has no children
	for _, name := range anchors {
		if port, ok := strings.CutPrefix(name, anchorPrefix); ok {
			ports = append(ports, port)
		}
	}
	files, _ := os.ReadDir(stateDir) // it need not exist
	for _, file := range files {
		if port, ok := strings.CutPrefix(file.Name(), "pf-"); ok {
			ports = append(ports, strings.TrimSuffix(port, ".token"))
		}
	}
	slices.Sort(ports)
	var errs []error
	for _, port := range slices.Compact(ports) {
		errs = append(errs, ifDead(port, anchorID{stateDir, port}.remove))
	}
	return errors.Join(errs...)
}
