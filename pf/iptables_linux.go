package pf

import (
	"errors"
	"fmt"
	"net"
	"net/netip"
	"slices"
	"strings"

	"github.com/vishvananda/netlink"

	"github.com/hmeter/hmeter/internal/capture"
	"github.com/hmeter/hmeter/internal/capture/divert"
	"github.com/hmeter/hmeter/internal/capture/watchdog"
)

// The commands of the two families.
const (
	iptables4 = "iptables"
	iptables6 = "ip6tables"
)

// A chain's name is this, and its daemon's IPv4 port.
const chainPrefix = "HMETER-"

// iptablesWatchdog's arguments are a chain and the commands that have it.
var iptablesWatchdog = watchdog.Kind{Name: "iptables", MinArgs: 2, Pause: eachFamily(emptyChain), Clean: eachFamily(removeChain)}

func eachFamily(do func(command, chain string) error) func(args []string) error {
	return func(args []string) (err error) {
		for _, command := range args[1:] {
			err = errors.Join(err, do(command, args[0]))
		}
		return err
	}
}

// An iptable is a chain in each family's nat table, to which OUTPUT jumps.
type iptable struct {
	netfilter
	chain      string
	commands   []string
	watchdog   *watchdog.Process
	obstructed bool // something drops the connections that it redirects
}

func newIptables(o capture.Options, l *capture.Loopback) (divert.Rules, error) {
	t := &iptable{
		netfilter: netfilter{l.Port4, l.Port6},
		chain:     fmt.Sprint(chainPrefix, l.Port4),
		commands:  []string{iptables4},
	}
	if l.Port6 != 0 {
		t.commands = append(t.commands, iptables6)
	}
	for _, command := range t.commands {
		if _, err := natTable(command, "-S"); errors.Is(err, errors.ErrUnsupported) {
			return nil, err
		} else if err != nil {
			return nil, fmt.Errorf("%s has no nat table (%w): %w", command, err, errors.ErrUnsupported)
		}
	}
	var err error
	if t.watchdog, err = iptablesWatchdog.Start(o.Log, append([]string{t.chain}, t.commands...)...); err != nil {
		return nil, err
	}
	for _, command := range t.commands {
		// Conntrack takes a connection from before the chain for a new one, so
		// only a SYN may be redirected. The conntrack match keeps conntrack on
		// while the chain is empty, for the connections that are open.
		jump := "-I OUTPUT 1 -p tcp --syn -m mark --mark 0 -m conntrack --ctstate NEW -j " + t.chain
		if err := restore(command, t.chain, jump); err != nil {
			return nil, errors.Join(err, t.Close())
		}
	}
	return t, nil
}

func (t *iptable) Renew() (lapsed bool, err error) { return t.watchdog.Renew() }

func (t *iptable) Apply(c divert.Change) error {
	for _, command := range t.commands {
		foreign := func(dst netip.AddrPort) bool { return dst.Addr().Is4() != (command == iptables4) }
		if len(slices.DeleteFunc(slices.Concat(c.Add, c.Remove), foreign)) == 0 {
			continue
		}
		if err := restore(command, t.chain, t.rules(command, slices.DeleteFunc(slices.Clone(c.All), foreign), c.AllHTTPS)...); err != nil {
			return err
		}
	}
	return nil
}

func (t *iptable) rules(command string, targets []netip.AddrPort, allHTTPS bool) (rules []string) {
	v4, v6 := ipFamilies()
	port, family := t.port6, v6
	if command == iptables4 {
		port, family = t.port4, v4
	}
	for _, dst := range targets {
		rules = append(rules, fmt.Sprintf("-A %s -d %s -p tcp --dport %d -j REDIRECT --to-ports %d", t.chain, dst.Addr(), dst.Port(), port))
	}
	if allHTTPS {
		for _, local := range family.local {
			rules = append(rules, fmt.Sprintf("-A %s -d %s -j RETURN", t.chain, local))
		}
		rules = append(rules, fmt.Sprintf("-A %s -p tcp --dport 443 -j REDIRECT --to-ports %d", t.chain, port))
	}
	return rules
}

func (t *iptable) Explain(dst netip.AddrPort) error {
	command := iptables6
	if dst.Addr().Is4() {
		command = iptables4
	}
	rules, err := natTable(command, "-S")
	if err != nil {
		return err
	}
	if !strings.Contains(rules, "-j "+t.chain+"\n") || !strings.Contains(rules, "-A "+t.chain+" ") {
		return fmt.Errorf("another program flushed the %s chain %s", command, t.chain)
	}
	t.obstructed = true
	if route, err := netlink.RouteGet(dst.Addr().AsSlice()); err == nil && len(route) > 0 && isPointToPoint(route[0].LinkIndex) {
		return fmt.Errorf("a VPN such as wg-quick may drop the replies as spoofed, which the %s command cannot prevent; or %w", command, t.blocked(dst))
	}
	return t.blocked(dst)
}

func isPointToPoint(index int) bool {
	link, err := net.InterfaceByIndex(index)
	return err == nil && link.Flags&net.FlagPointToPoint != 0
}

func (t *iptable) Release() (err error) {
	for _, command := range t.commands {
		err = errors.Join(err, emptyChain(command, t.chain))
	}
	if t.obstructed {
		_ = t.undoRedirects() // without ctnetlink, those clients wait until they give up
	}
	return err
}

func (t *iptable) Close() (err error) {
	for _, command := range t.commands {
		err = errors.Join(err, removeChain(command, t.chain))
	}
	t.watchdog.Stop(err == nil)
	return err
}

func natTable(command string, args ...string) (string, error) {
	return divert.Tool("", command, append([]string{"-w", "-t", "nat"}, args...)...)
}

// restore makes or empties a chain and applies some lines, all in one step.
func restore(command, chain string, lines ...string) error {
	script := slices.Concat([]string{"*nat", ":" + chain + " - [0:0]"}, lines, []string{"COMMIT\n"})
	_, err := divert.Tool(strings.Join(script, "\n"), command+"-restore", "-w", "--noflush")
	return err
}

func emptyChain(command, chain string) error {
	_, err := natTable(command, "-F", chain)
	if err == nil {
		return nil
	}
	if rules, errList := natTable(command, "-S"); errList == nil && !strings.Contains(rules, "-N "+chain+"\n") {
		return nil // it is gone
	}
	return err
}

func removeChain(command, chain string) (err error) {
	// A watchdog and a sweep may do this at once, and then one looks again.
	for range 3 {
		rules, errList := natTable(command, "-S")
		if errList != nil || !strings.Contains(rules, "-N "+chain+"\n") {
			return errList
		}
		var lines []string
		for rule := range strings.SplitSeq(rules, "\n") {
			if jump, ok := strings.CutPrefix(rule, "-A "); ok && strings.HasSuffix(jump, " -j "+chain) {
				lines = append(lines, "-D "+jump)
			}
		}
		if err = restore(command, chain, append(lines, "-X "+chain)...); err == nil {
			return nil
		}
	}
	return err
}

func sweepIptables() (err error) {
	for _, command := range []string{iptables4, iptables6} {
		// Unlike a listing of one table, this loads no module and makes no table.
		rules, errList := divert.Tool("", command+"-save")
		if errList != nil {
			continue // what cannot be listed was never used
		}
		for line := range strings.Lines(rules) {
			if name, ok := strings.CutPrefix(line, ":"+chainPrefix); ok {
				port, _, _ := strings.Cut(name, " ")
				err = errors.Join(err, ifDead(port, func() error { return removeChain(command, chainPrefix+port) }))
			}
		}
	}
	return err
}
