package pf

import (
	"bufio"
	"encoding/hex"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"github.com/hmeter/hmeter/internal/base/reexec"
	"github.com/hmeter/hmeter/internal/capture"
	"github.com/hmeter/hmeter/internal/capture/divert"
	"github.com/hmeter/hmeter/internal/lab/labtest"
)

var daemonJob = reexec.Job{Name: "daemon", Run: fakeDaemon}

func TestMain(m *testing.M) {
	reexec.Dispatch(daemonJob, anchorWatchdog.Job())
	m.Run()
}

var at = netip.MustParseAddrPort

func must(t *testing.T, errs ...error) {
	t.Helper()
	if err := errors.Join(errs...); err != nil {
		t.Fatal(err)
	}
}

func TestAnchorRules(t *testing.T) {
	targets := []netip.AddrPort{at("127.0.0.1:11434"), at("198.51.100.5:443"), at("198.51.100.6:8443"), at("[2001:db8::5]:443")}
	want := `table <hm443> { 198.51.100.5 2001:db8::5 }
table <hm8443> { 198.51.100.6 }
rdr pass on lo0 inet proto tcp from ! 127.0.0.1 port 45056 <> 49151 to <hm443> port 443 -> 127.0.0.1 port 50004
rdr pass on lo0 inet6 proto tcp from ! ::1 port 45056 <> 49151 to <hm443> port 443 -> ::1 port 50006
rdr pass on lo0 inet proto tcp from ! 127.0.0.1 port 45056 <> 49151 to <hm8443> port 8443 -> 127.0.0.1 port 50004
rdr pass on lo0 inet6 proto tcp from ! ::1 port 45056 <> 49151 to <hm8443> port 8443 -> ::1 port 50006
rdr pass on lo0 inet proto tcp from any port 45056 <> 49151 to 127.0.0.1 port 11434 -> 127.0.0.1 port 50004
pass out quick route-to lo0 inet proto tcp from any port 45056 <> 49151 to <hm443> port 443 user != unknown keep state
pass out quick route-to lo0 inet6 proto tcp from any port 45056 <> 49151 to <hm443> port 443 user != unknown keep state
pass out quick route-to lo0 inet proto tcp from any port 45056 <> 49151 to <hm8443> port 8443 user != unknown keep state
pass out quick route-to lo0 inet6 proto tcp from any port 45056 <> 49151 to <hm8443> port 8443 user != unknown keep state
`
	if got := anchorRules(targets, 50004, 50006, false); got != want {
		t.Errorf("got:\n%s", got)
	}
	want = `rdr pass on lo0 inet proto tcp from ! 127.0.0.1 port 45056 <> 49151 to ! 127.0.0.0/8 port 443 -> 127.0.0.1 port 50004
pass out quick route-to lo0 inet proto tcp from any port 45056 <> 49151 to ! 127.0.0.0/8 port 443 user != unknown keep state
`
	if got := anchorRules(targets[1:2], 50004, 0, true); got != want {
		t.Errorf("all of HTTPS, without IPv6:\n%s", got)
	}
}

func TestNatlookLayout(t *testing.T) {
	if size := diocNatlook >> 16 & 0x1fff; size != len(natlook{}) {
		t.Errorf("the ioctl takes %d bytes", size)
	}
	zeros := func(n int) string { return strings.Repeat("00", n) }
	for n, want := range map[*natlook]string{
		newNatlook(at("192.0.2.7:50000"), at("127.0.0.1:8443")): "c0000207" + zeros(12) + "7f000001" + zeros(44) + "c350000020fb0000" + zeros(8) + "02060002",
		newNatlook(at("[2001:db8::7]:1"), at("[::1]:2")):        "20010db8" + zeros(11) + "07" + zeros(15) + "01" + zeros(32) + "0001000000020000" + zeros(8) + "1e060002",
	} {
		if got := hex.EncodeToString(n[:]); got != want {
			t.Errorf("got  %s\nwant %s", got, want)
		}
	}
	n := natlook{48: 203, 0, 113, 5, 63: 9, 76: 1, 187}
	if v4, v6 := n.destination(true), n.destination(false); v4 != at("203.0.113.5:443") || v6 != at("[cb00:7105::9]:443") {
		t.Errorf("got %s and %s", v4, v6)
	}
}

// pfctlScript keeps pf's state as files in its own folder: an anchor's parts,
// and the tokens that are held. It refuses what hmeter must never run.
const pfctlScript = `#!/bin/sh
cd "$(dirname "$0")"; a=anchors/${2#com.apple/}
printf 'No ALTQ support in kernel\nALTQ related functions disabled\n' >&2
case "$*" in
"-s nat") [ -e unloaded ] || printf 'nat-anchor "com.apple/*" all\nrdr-anchor "com.apple/*" all\n' ;;
"-s rules") [ -e unloaded ] || printf 'scrub-anchor "com.apple/*" all fragment reassemble\nanchor "com.apple/*" all\n' ;;
"-s Interfaces -v") [ -e skip ] && echo "lo0	(skip)" || echo lo0 ;;
"-s info") [ "$(ls tokens)" ] && echo "Status: Enabled for 0 days" || echo "Status: Disabled" ;;
-E) touch tokens/$$; printf 'pf enabled\nToken : %s\n' $$ >&2 ;;
"-X "*) rm tokens/$2 ;;
"-a com.apple -s Anchors") ls anchors | sed 's,\.[a-zA-Z]*$,,; s,^,  com.apple/,' | uniq ;;
"-a com.apple/hmeter."*" -f -") cat >$a.nat; touch $a.rules $a.Tables ;;
"-a com.apple/hmeter."*" -s nat") cat $a.nat 2>/dev/null || true ;;
"-a com.apple/hmeter."*" -F rules" | "-a com.apple/hmeter."*" -F nat" | "-a com.apple/hmeter."*" -F Tables") rm -f $a.$4 ;;
*) echo "$*" >>refused; exit 1 ;;
esac
`

// A fakePF is the folder of a scripted pfctl, and serves as the state folder too.
type fakePF string

func newFakePF(t *testing.T) fakePF {
	dir := t.TempDir()
	must(t, os.WriteFile(dir+"/pfctl", []byte(pfctlScript), 0o755), os.Mkdir(dir+"/anchors", 0o755), os.Mkdir(dir+"/tokens", 0o755))
	t.Setenv("PATH", dir+":"+os.Getenv("PATH"))
	t.Cleanup(func() {
		if refused, err := os.ReadFile(dir + "/refused"); err == nil {
			t.Errorf("pfctl was run with %s", refused)
		}
	})
	return fakePF(dir)
}

func (f fakePF) count(patterns ...string) (n int) {
	for _, pattern := range patterns {
		matches, _ := filepath.Glob(filepath.Join(string(f), pattern))
		n += len(matches)
	}
	return n
}

func (f fakePF) diverting() bool { return f.count("anchors/*.nat", "anchors/*.rules") > 0 }
func (f fakePF) clean() bool     { return f.count("anchors/*", "tokens/*", "*.token") == 0 }

// fakeStates gives every connection this destination, if it is valid.
type fakeStates struct{ dst netip.AddrPort }

func (*fakeStates) Close() error { return nil }

func (s *fakeStates) lookup(n *natlook) error {
	if !s.dst.IsValid() {
		return syscall.ENOENT
	}
	copy(n[48:], s.dst.Addr().AsSlice())
	n[76], n[77] = byte(s.dst.Port()>>8), byte(s.dst.Port())
	return nil
}

func openAnchor(stateDir string, states stateTable) (divert.Rules, *capture.Loopback, error) {
	l, err := capture.Listen()
	if err != nil {
		return nil, nil, err
	}
	rules, err := newAnchor(divert.Defaults(capture.Options{StateDir: stateDir}), l, states)
	if err != nil {
		return nil, nil, errors.Join(err, l.Close())
	}
	return rules, l, nil
}

// renew does what the backend does at each renewal.
func renew(rules divert.Rules) error {
	lapsed, err := rules.Renew()
	if lapsed {
		return rules.Apply(divert.Change{All: []netip.AddrPort{capture.SelfTest4}})
	}
	return err
}

// fakeDaemon holds an anchor until its input ends.
func fakeDaemon(args []string) error {
	rules, l, err := openAnchor(args[0], &fakeStates{})
	if err != nil {
		return err
	}
	defer l.Close()
	stop := capture.Options{}.KeepLease(capture.LeaseTerm, func() error { return renew(rules) })
	bufio.NewScanner(os.Stdin).Scan()
	stop()
	return rules.Close()
}

func TestAnchorFollowsItsDaemon(t *testing.T) {
	pf := newFakePF(t)
	daemon, err := daemonJob.Command(t.Context(), string(pf))
	must(t, err)
	_, err = daemon.StdinPipe()
	must(t, err, daemon.Start())
	labtest.Eventually(t, "the anchor", pf.diverting)

	must(t, daemon.Process.Signal(syscall.SIGSTOP))
	labtest.Eventually(t, "a frozen daemon's rules to go", func() bool { return !pf.diverting() })
	must(t, sweepAnchors(string(pf)))
	if pf.count("tokens/*") != 1 {
		t.Error("pf must stay enabled for the open connections")
	}
	must(t, daemon.Process.Signal(syscall.SIGCONT))
	labtest.Eventually(t, "the rules to return", pf.diverting)

	// A watchdog that is killed is replaced.
	watchdog := func() (pid int) {
		out, _ := exec.Command("pgrep", "-P", fmt.Sprint(daemon.Process.Pid), "-f", "pf-watchdog").Output()
		_, _ = fmt.Sscan(string(out), &pid)
		return pid
	}
	first := watchdog()
	if first == 0 {
		t.Fatal("there is no watchdog")
	}
	must(t, syscall.Kill(first, syscall.SIGKILL))
	labtest.Eventually(t, "a new watchdog", func() bool { pid := watchdog(); return pid != 0 && pid != first })

	must(t, daemon.Process.Kill())
	_ = daemon.Wait() // it was killed
	labtest.Eventually(t, "a dead daemon's anchor and token to go", pf.clean)
	labtest.Eventually(t, "the watchdog to end", func() bool {
		return exec.Command("pgrep", "-f", "pf-watchdog "+string(pf)).Run() != nil
	})
}

func TestAnchorDrainsAndIsSwept(t *testing.T) {
	pf := newFakePF(t)
	rules, l, err := openAnchor(string(pf), &fakeStates{})
	must(t, err)
	defer l.Close()
	must(t, renew(rules), rules.Release())
	if err := rules.Explain(capture.SelfTest4); pf.diverting() || !strings.Contains(err.Error(), "flushed the pf anchor") {
		t.Errorf("after Release: %v", err)
	}
	// Nothing listens on these ports. 1 has no token, 2 no anchor, and 3 a void token.
	for name, text := range map[string]string{"anchors/hmeter.1.nat": "", "tokens/77": "", "pf-2.token": "77", "pf-3.token": "78"} {
		must(t, os.WriteFile(filepath.Join(string(pf), name), []byte(text), 0o600))
	}
	must(t, sweepAnchors(string(pf)))
	if pf.diverting() || pf.count("tokens/*") != 1 || pf.count("*.token") != 1 {
		t.Error("a sweep must leave the draining daemon's token, and nothing else")
	}
	must(t, rules.Close())
	if !pf.clean() {
		t.Error("Close left something")
	}
}

func TestAnchorNamesWhyItCannotWork(t *testing.T) {
	for state, want := range map[string]string{"unloaded": "pfctl -f /etc/pf.conf", "skip": "pf skips lo0"} {
		pf := newFakePF(t)
		must(t, os.WriteFile(filepath.Join(string(pf), state), nil, 0o600))
		if _, _, err := openAnchor(string(pf), &fakeStates{}); err == nil || !strings.Contains(err.Error(), want) || !pf.clean() {
			t.Errorf("%s: %v", state, err)
		}
	}
	pf := newFakePF(t)
	if _, _, err := openAnchor(string(pf)+"/missing", &fakeStates{}); err == nil || !pf.clean() {
		t.Errorf("a token that cannot be saved must be given back: %v", err)
	}
}

func TestAnchorOriginAndDial(t *testing.T) {
	states := &fakeStates{}
	rules, l, err := openAnchor(string(newFakePF(t)), states)
	must(t, err)
	defer l.Close()
	defer rules.Close()
	server, err := net.ListenTCP("tcp", net.TCPAddrFromAddrPort(at("127.0.0.1:0")))
	must(t, err)
	defer server.Close()
	own := capture.AddrPort(server.Addr())
	client, err := rules.Dial(t.Context(), own, &capture.Conn{Client: capture.Client{UID: -1, GID: -1}})
	must(t, err)
	defer client.Close()
	from := capture.AddrPort(client.LocalAddr())
	if from.Port() < firstOwnPort || from.Port() > lastOwnPort {
		t.Errorf("dialled from %s, which the rules would divert", from)
	}
	accepted, err := server.AcceptTCP()
	must(t, err)
	defer accepted.Close()
	for _, states.dst = range []netip.AddrPort{{}, own, capture.SelfTest4} {
		src, dst, err := rules.Origin(accepted)
		if diverted := states.dst == capture.SelfTest4; (err == nil) != diverted || diverted && (src != from || dst != states.dst) {
			t.Errorf("with the state %s: %s, %s, %v", states.dst, src, dst, err)
		}
	}
}
