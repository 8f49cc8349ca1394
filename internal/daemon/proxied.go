package daemon

import (
	"cmp"
	"context"
	"fmt"
	"net/url"
	"path"
	"slices"
	"strconv"
	"strings"
	"sync"
	"time"

	"golang.org/x/net/http/httpproxy"

	"github.com/hmeter/hmeter/attribution"
	"github.com/hmeter/hmeter/internal/base/memo"
	"github.com/hmeter/hmeter/internal/data/control"
)

func init() { addFeature(noteProxiedClients) }

// noteProxiedClients has the status name the LLM clients that go through a proxy
// or have their own network, since they never connect to a provider's address here.
func noteProxiedClients(d *daemon) (stop func(), err error) {
	unproxied := memo.New[attribution.ID, bool](4096) // processes that are known to have no proxy
	d.onStatus = append(d.onStatus, d.noteOwnNetworks, func(_ context.Context, s *control.Status) {
		var names []string
		sockets := sync.OnceValue(func() []attribution.Socket {
			all, _ := attribution.Sockets(0) // without them, only names and runtimes tell
			return all
		})
		for _, id := range attribution.Running() {
			if _, known := unproxied.Get(id); known {
				continue
			}
			p, err := attribution.Lookup(id.PID)
			switch {
			case err != nil || proxySetting(p) == "":
				if attribution.Now()-id.Start > 10*time.Second { // a younger one may yet run exec
					unproxied.Put(id, true)
				}
			case d.ignoresProxy(p):
			case hiddenByProxy(p, sockets) || d.attachedBehindProxy(p, sockets):
				names = append(names, fmt.Sprintf("%s (pid %d)", p.Program, p.PID))
			}
		}
		if len(names) > 0 {
			s.Notes = append(s.Notes, control.Note{
				Code: "proxy", Text: "HTTPS_PROXY may hide the calls of " + someOf(names),
				Fix: proxyFix,
			})
		}
	})
	return nil, nil
}

const (
	proxyFix   = "restart without HTTPS_PROXY, or with the provider's host in NO_PROXY"
	networkFix = "run it on this machine's network, as `docker run --network host` does"
)

func (d *daemon) noteOwnNetworks(_ context.Context, s *control.Status) {
	var names []string
	for _, a := range d.attachments.living() {
		if p, err := attribution.Lookup(a.PID); err == nil && p.OwnNetwork() {
			names = append(names, fmt.Sprintf("%s (pid %d)", p.Program, p.PID))
		}
	}
	if len(names) > 0 {
		s.Notes = append(s.Notes, control.Note{Code: "namespace", Text: "another network namespace may hide the calls of " + someOf(names), Fix: networkFix})
	}
}

// A hiding is why the connections of a process may never reach the daemon.
type hiding struct{ why, otherwise, fix string }

// hiding returns nil if p's connections to host are diverted.
func (d *daemon) hiding(p *attribution.Process, host string) *hiding {
	switch {
	case p.OwnNetwork():
		return &hiding{"is in another network namespace, where the relay does not see its connections", "", networkFix}
	case proxyOf(p, host) != nil && !d.ignoresProxy(p):
		return &hiding{"has HTTPS_PROXY set, and the relay does not see what goes through a proxy", " If it ignores the variable, it is treated like any other.", proxyFix}
	}
	return nil
}

func (h hiding) describe(name string, joined tapJoin) []string {
	reads := fmt.Sprintf("The tap reads its HTTP/1.1 calls in %s. HTTP/2 and WebSockets go unmetered", joined.library)
	if joined.err != nil {
		reads = fmt.Sprintf("No tap: %v. So those calls go unmetered", joined.err)
	}
	return []string{
		fmt.Sprintf("%s %s.%s", name, h.why, h.otherwise),
		fmt.Sprintf("  %s, and may leave no gap. Fix: %s.", reads, h.fix),
	}
}

func (d *daemon) ignoresProxy(p *attribution.Process) bool {
	direct, _ := d.routing.direct.Get(p.ID)
	return direct
}

// attachedBehindProxy takes the user's word that p is an LLM client. Of the
// children of an attached process, it takes those that could be one.
func (d *daemon) attachedBehindProxy(p *attribution.Process, sockets func() []attribution.Socket) bool {
	proxy, a := proxyOf(p, likelyHost), d.attachments.of(callerOf(p))
	if proxy == nil || a == nil || isShell(p) || d.isHmeter(p) {
		return false
	}
	return a.root == p.ID || runsScripts(p) || connectedTo(p, proxy, sockets())
}

// someOf joins the first few of a list.
func someOf(list []string) string {
	const most = 5
	if len(list) > most {
		return fmt.Sprintf("%s and %d more", strings.Join(list[:most], ", "), len(list)-most)
	}
	return strings.Join(list, ", ")
}

func proxySetting(p *attribution.Process) string {
	return cmp.Or(p.Getenv("HTTPS_PROXY"), p.Getenv("https_proxy"), p.Getenv("ALL_PROXY"), p.Getenv("all_proxy"))
}

// proxyOf returns the proxy that p's variables give for host, or nil. It may hold a password.
func proxyOf(p *attribution.Process, host string) *url.URL {
	settings := httpproxy.Config{HTTPSProxy: proxySetting(p), NoProxy: cmp.Or(p.Getenv("NO_PROXY"), p.Getenv("no_proxy"))}
	proxy, _ := settings.ProxyFunc()(&url.URL{Scheme: "https", Host: host}) // an invalid one is none
	return proxy
}

// hiddenByProxy reports whether p looks like an LLM client whose provider is
// behind a proxy. A key alone proves little, since every child of a shell has it.
func hiddenByProxy(p *attribution.Process, sockets func() []attribution.Socket) bool {
	for _, c := range []struct {
		host, key string
		programs  []string
	}{
		{"api.anthropic.com", "ANTHROPIC_API_KEY", []string{"claude", "opencode", "aider", "goose", "crush"}},
		{"api.openai.com", "OPENAI_API_KEY", []string{"codex", "opencode", "aider", "goose", "crush", "llm"}},
		{"generativelanguage.googleapis.com", "GEMINI_API_KEY", []string{"gemini"}},
	} {
		proxy := proxyOf(p, c.host)
		if proxy != nil && (slices.Contains(c.programs, p.Program) || p.Getenv(c.key) != "" && (runsScripts(p) || connectedTo(p, proxy, sockets()))) {
			return true
		}
	}
	return false
}

func runsScripts(p *attribution.Process) bool {
	return slices.ContainsFunc([]string{"node", "python", "bun", "deno"}, func(name string) bool { return strings.HasPrefix(path.Base(p.Exe), name) })
}

func connectedTo(p *attribution.Process, proxy *url.URL, sockets []attribution.Socket) bool {
	port := cmp.Or(proxy.Port(), map[string]string{"http": "80", "https": "443"}[proxy.Scheme], "1080")
	return slices.ContainsFunc(sockets, func(s attribution.Socket) bool {
		return s.UID == p.UID && strconv.Itoa(int(s.Remote.Port())) == port && s.PID() == p.PID
	})
}
