//go:build linux

package e2e

import (
	"crypto/tls"
	"embed"
	"net/http"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/hmeter/hmeter/internal/data/control"
	"github.com/hmeter/hmeter/internal/lab"
	"github.com/hmeter/hmeter/internal/lab/labtest"
	"github.com/hmeter/hmeter/store"
)

//go:embed testdata/clients
var clientScripts embed.FS

const pinnedClient = "internal/lab/e2e/testdata/pinned"

// script puts one of the scripted clients in the shell's folder.
func (s shell) script(name string) string {
	s.t.Helper()
	text, err := clientScripts.ReadFile("testdata/clients/" + name)
	if err != nil {
		s.t.Fatal(err)
	}
	s.write(name, string(text))
	return name
}

// ownRoots gives Node and Deno the stand-in's root, which in real life is among their own.
var ownRoots = []string{"NODE_EXTRA_CA_CERTS=" + lab.RootFile, "DENO_CERT=" + lab.RootFile}

// wantGap waits for a gap with that reason, and checks its fix.
func (m *machine) wantGap(reason, inFix string) (gap store.Gap) {
	m.t.Helper()
	for n := 1; gap.Reason != reason; n++ {
		gaps := m.gaps(n)
		m.t.Logf("looking for %q among %d gaps", reason, len(gaps))
		if i := slices.IndexFunc(gaps, func(g store.Gap) bool { return g.Reason == reason }); i >= 0 {
			gap = gaps[i]
		}
	}
	if !strings.Contains(gap.Fix, inFix) || gap.Detail == "" || gap.PID == 0 || gap.Exe == "" {
		m.t.Errorf("want a fix with %q, got %+v", inFix, gap)
	}
	return gap
}

// expect tells a client a line, and checks how its answer starts.
func (p *process) expect(line, answer string) {
	p.t.Helper()
	p.tell(line)
	if got := p.line(); !strings.HasPrefix(got, answer) {
		p.t.Fatalf("%q, told %q: got %q, want %q", p.Args, line, got, answer)
	}
}

const (
	relayed = "ok " + ourIssuer
	passed  = "ok " + publicIssuer
)

func TestAPinningProgramLosesOneConnection(t *testing.T) {
	onMachine(t, func(t *testing.T, m *machine) {
		m.up()
		first := m.dev.start("pinned")
		const atOnce = 8
		first.tell(strings.Join(slices.Repeat([]string{lab.RootFile}, atOnce), " "))
		var answers string
		for range atOnce {
			answers += first.line() + "\n"
		}
		if strings.Count(answers, passed) != atOnce-1 {
			t.Errorf("want one lost connection, got:\n%s", answers)
		}
		gap := m.wantGap("rejected", `via = "tls"`)
		first.expect(lab.RootFile, passed)
		m.dev.start("pinned").expect(lab.RootFile, passed)
		if gap.PID != first.Process.Pid || gap.Host != "api.anthropic.com" || m.dev.curl(messagesURL) != ourIssuer {
			t.Errorf("the gap is %+v, or another program passes", gap)
		}

		m.down()
		m.up()
		m.dev.start("pinned").expect(lab.RootFile, passed)
		m.other.start("pinned").expect("", relayed)

		m.configure("[[route]]\nexe = 'pinned'\nvia = 'tls'\n")
		m.up()
		m.dev.start("pinned").expect("", relayed)
	}, pinnedClient)
}

func TestOneClientDoesNotSwitchOffItsProgram(t *testing.T) {
	onMachine(t, func(t *testing.T, m *machine) {
		m.up()
		steady := m.dev.start("pinned")
		steady.expect("", relayed)
		steady.expect("abandon", "error")
		steady.expect("", relayed)

		odd := m.dev.start("pinned")
		odd.expect(lab.RootFile, "error")
		m.wantGap("rejected", "")
		odd.expect(lab.RootFile, passed)
		steady.expect("", relayed)
		m.dev.start("pinned").expect("", relayed)
		for _, gap := range m.gaps(1) {
			if gap.PID != odd.Process.Pid {
				t.Errorf("an abandoned handshake made a gap: %+v", gap)
			}
		}
	}, pinnedClient)
}

func TestBotChallenge(t *testing.T) {
	onMachine(t, func(t *testing.T, m *machine) {
		m.Mux.HandleFunc("/challenge/v1/messages", func(w http.ResponseWriter, _ *http.Request) {
			w.Header().Set("Cf-Mitigated", "challenge")
			w.WriteHeader(http.StatusForbidden)
		})
		m.up()
		client := m.dev.start("goclient")
		client.expect("https://api.anthropic.com/challenge/v1/messages", "error status 403")
		m.records(1)
		client.ask("close")
		client.expect(messagesURL, "ok HTTP/2.0 "+publicIssuer)
		m.wantGap("bot challenge", `via = "tap"`)
		if m.dev.curl(messagesURL) != ourIssuer {
			t.Error("the whole host was switched off")
		}
	})
}

func TestForcedRoutesAndOtherGaps(t *testing.T) {
	onMachine(t, func(t *testing.T, m *machine) {
		m.configure(`route = [
			{host = "api.x.ai", via = "pass"},
			{exe = "curl", host = "api.openai.com", via = "tap"},
			{exe = "/home/dev/*", via = "tls"}]`)
		m.TuneTLS("api.mistral.ai", func(c *tls.Config) { c.ClientAuth = tls.RequestClientCert })
		m.up()
		m.dev.sh(`cp "$(command -v curl)" own-curl; cp own-curl firefox`)
		issuerFor := func(exe, url string) string {
			out := m.dev.run(append([]string{exe}, curlArgs(url, "-v")[1:]...)...)
			if !strings.Contains(out.stdout, "pong") {
				t.Fatal(out)
			}
			return map[bool]string{true: ourIssuer, false: publicIssuer}[strings.Contains(out.stderr, ourIssuer)]
		}
		for _, c := range []struct{ exe, host, issuer, reason string }{
			{"curl", "api.x.ai", publicIssuer, "forced route"},
			{"curl", "api.openai.com", publicIssuer, ""},
			{"./own-curl", "api.anthropic.com", ourIssuer, ""},
			{"./firefox", "api.anthropic.com", publicIssuer, "browser"},
			{"curl", "api.mistral.ai", publicIssuer, "client certificate"},
		} {
			if got := issuerFor(c.exe, "https://"+c.host+"/v1/chat/completions"); got != c.issuer {
				t.Errorf("%+v: shown %s", c, got)
			}
			if c.reason != "" && m.wantGap(c.reason, "").Host != c.host {
				t.Errorf("%+v: the gap names another host", c)
			}
		}
		if r := m.records(2); r[0].Via != store.ViaTap || r[1].Via != store.ViaTLS || len(m.gaps(3)) != 3 {
			t.Errorf("got %+v", r)
		}
	})
}

func TestWithoutTheTap(t *testing.T) {
	onMachine(t, func(t *testing.T, m *machine) {
		m.configure("[tap]\nenabled = false\n")
		m.up()
		dev := m.repo("app").with(ownRoots...)
		node := []string{"node", dev.script("lines.mjs")}
		dev.start(node...).expect(messagesURL, "ok")
		m.wantGap("untrusting client", "hmeter run")

		dev.must("hmeter", "trust", "--shell")
		dev.start("bash", "-lc", "exec "+strings.Join(node, " ")).expect(messagesURL, "ok")
		dev.start("sh", "-c", `eval "$(hmeter env)"; exec /usr/bin/python3 `+dev.script("lines.py")+" requests").expect(messagesURL, "ok")
		for _, r := range m.records(2) {
			m.wantDefault(r, "app")
			if r.Via != store.ViaTLS {
				t.Errorf("read by %s", r.Via)
			}
		}
		// Its own root is merged, not lost, and the merged file is the user's.
		dev.start("bash", "-lc", "exec "+strings.Join(node, " ")).expect("https://example.com/v1/messages", "ok")
		if env := dev.must("hmeter", "env"); !strings.Contains(env, "NODE_EXTRA_CA_CERTS=/home/dev/.cache/hmeter/") || strings.Contains(env, "PROXY") {
			t.Errorf("hmeter env:\n%s", env)
		}

		m.sudo().must("hmeter", "trust", "--shell", "--remove")
		m.sudo().must("hmeter", "trust", "--shell")
		if foreign := m.root.sh("find /home/dev ! -user dev"); foreign != "" {
			t.Errorf("sudo left files of root's:\n%s", foreign)
		}
		dev.must("hmeter", "trust", "--shell", "--remove")
		if left := m.root.sh("grep -rl 'hmeter env' /home/dev || true"); left != "" {
			t.Errorf("left after --remove:\n%s", left)
		}
	})
}

func TestAttachToProcessesOlderThanTheCA(t *testing.T) {
	onMachine(t, func(t *testing.T, m *machine) {
		dev := m.repo("old").with(ownRoots...)
		node := dev.start("node", dev.script("lines.mjs"))
		python := dev.start("/usr/bin/python3", dev.script("lines.py"), "httpx", lab.RootFile)
		plainGo, multiplexed, late := dev.start("goclient"), dev.start("goclient"), dev.start("goclient")
		plainGo.ask("http=1")
		for _, p := range []*process{node, python, plainGo, multiplexed} {
			p.ask(messagesURL)
		}
		m.up()
		m.wantGap("open before up", "--reconnect")
		late.ask(messagesURL)
		m.wantGap("older than the CA", "hmeter attach --pid "+late.pid())
		m.wantGap("older than the CA", `exe = "goclient" and via = "tap"`)

		calls := 0
		attach := func(p *process, flag string, says ...string) {
			t.Helper()
			out := dev.must(append([]string{"hmeter", "attach", "--pid", p.pid()}, strings.Fields(flag)...)...)
			if slices.ContainsFunc(says, func(s string) bool { return !strings.Contains(out, s) }) {
				t.Errorf("want %q in:\n%s", says, out)
			}
		}
		metered := func(p *process) {
			t.Helper()
			for range 2 {
				p.ask(messagesURL)
				calls++
				r := m.records(calls)[calls-1]
				m.wantDefault(r, "old")
				if r.PID != p.Process.Pid || r.Via != store.ViaTap {
					t.Errorf("%q: got %+v", p.Args, r)
				}
			}
		}
		for _, p := range []*process{python, node, plainGo} {
			attach(p, "", "metered by the tap")
			metered(p)
		}
		for _, p := range []*process{multiplexed, late} {
			attach(p, "", "Go's crypto/tls", "is open", "--reconnect")
			attach(p, "--reconnect", "was closed")
			labtest.Eventually(t, "it to notice", func() bool {
				return !strings.Contains(m.root.run("ls", "-l", "/proc/"+p.pid()+"/fd").stdout, "socket:")
			})
			metered(p)
		}

		young, unknown := dev.start("goclient"), dev.start("cat")
		young.ask("close")
		unknown.expect("ready", "ready")
		attach(young, "", "trusts hmeter's CA")
		attach(unknown, "", "cannot be metered", "Fix:")

		// A Go program that an attached shell starts is tapped as well.
		sh := dev.with("SSL_CERT_FILE="+lab.RootFile, "SSL_CERT_DIR=/none").start("sh", "-c", "echo ready; read x; goclient "+messagesURL+"; read x")
		sh.line()
		attach(sh, "", "is a shell")
		sh.expect("go", "ok")
		m.wantDefault(m.records(calls + 1)[calls], "old")
	})
}

func TestStatusNamesClientsBehindAProxy(t *testing.T) {
	onMachine(t, func(t *testing.T, m *machine) {
		m.up()
		m.dev.sh(`cp "$(command -v cat)" claude; cp claude codex`)
		proxied := m.dev.with("HTTPS_PROXY=http://me:hunter2@127.0.0.1:3128", "ANTHROPIC_API_KEY=made-up")
		hidden := proxied.start("./claude")
		for _, p := range []*process{hidden, proxied.start("cat"), proxied.with("NO_PROXY=.openai.com").start("./codex"), m.dev.start("./claude")} {
			p.expect("ready", "ready")
		}
		// This one has the variable, and shows that it ignores it.
		direct := proxied.tappedNode()
		direct.ask(messagesURL)
		if text := m.note("proxy"); text != "HTTPS_PROXY may hide the calls of claude (pid "+hidden.pid()+")" || m.status().Verdict != control.Healthy {
			t.Errorf("got %q", text)
		}
	})
}

// note returns the text of the status's note with that code, or "".
func (m *machine) note(code string) string {
	m.t.Helper()
	for _, n := range m.status().Notes {
		if n.Code == code {
			return n.Text
		}
	}
	return ""
}

func TestHandshakesThatTheRelayCannotMake(t *testing.T) {
	onMachine(t, func(t *testing.T, m *machine) {
		m.TuneTLS("api.mistral.ai", func(c *tls.Config) { c.NextProtos = []string{"other"} })
		m.up()
		// The stand-in takes neither, and the client must hear that from it.
		m.dev.run(curlArgs(messagesURL, "--curves", "X448")...)
		m.dev.run(curlArgs(messagesURL, "--tls13-ciphers", "TLS_AES_128_CCM_SHA256")...)
		m.dev.run(curlArgs("https://api.mistral.ai/v1/chat/completions")...)
		if issuer := m.dev.curl(messagesURL); issuer != ourIssuer {
			t.Errorf("curl is now shown %s", issuer)
		}
		gaps := m.gaps(1)
		if g := gaps[0]; len(gaps) != 1 || g.Reason != "upstream handshake" || strings.Contains(g.Fix, "root") {
			t.Errorf("got %+v", gaps)
		}
	})
}

func TestNodeWithItsOwnRootsUnderRun(t *testing.T) {
	onMachine(t, func(t *testing.T, m *machine) {
		m.up()
		dev := m.repo("app").with("OWN_ROOTS=" + lab.RootFile)
		dev.write("ca.js", tappedJS)
		node := dev.start("hmeter", "run", "--", "node", "ca.js")
		node.expect(messagesURL, "error")
		m.wantGap("rejected", `exe = "ca.js" and via = "tap"`)
		node.ask(messagesURL)

		// With that fix no call fails, also in a folder where nothing is remembered.
		m.configure("[[route]]\nexe = 'ca.js'\nvia = 'tap'\n")
		m.up()
		dev.must("mkdir", "below")
		dev.in("/home/dev/app/below").start("hmeter", "run", "--", "node", "../ca.js").ask(messagesURL)
		m.wantVia("app", store.ViaTap, store.ViaTap)
	})
}

func TestRunAnswersNodeAndPython(t *testing.T) {
	onMachine(t, func(t *testing.T, m *machine) {
		m.up()
		dev := m.repo("app")
		for _, client := range [][]string{{"node", dev.script("lines.mjs")}, {"/usr/bin/python3", dev.script("lines.py"), "requests"}} {
			run := func(flags ...string) *process {
				return dev.with(ownRoots...).start(slices.Concat([]string{"hmeter", "run"}, flags, []string{"--"}, client)...)
			}
			capped := run("--record", "--max-cost", "0.0001")
			capped.ask(messagesURL)
			capped.tell(messagesURL)
			if out, _ := capped.finish(); !regexp.MustCompile(`error \{.*--max-cost`).MatchString(out) {
				t.Errorf("%s was not answered with the cap: %s", client[0], out)
			}
			calls := m.Calls()
			run("--replay", "~project app").ask(messagesURL)
			if m.Calls() != calls {
				t.Errorf("%s reached the provider under replay", client[0])
			}
		}
	})
}

func TestOwnRootsStillWinAfterTrustShell(t *testing.T) {
	onMachine(t, func(t *testing.T, m *machine) {
		m.up()
		m.dev.must("hmeter", "trust", "--shell")
		m.dev.sh(`openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /CN=localhost -keyout key.pem -out corp.pem 2>&1
			mkdir certs; cp corp.pem certs; openssl rehash certs`)
		server := m.dev.start("openssl", "s_server", "-www", "-accept", "127.0.0.1:8443", "-cert", "corp.pem", "-key", "key.pem")
		for server.line() != "ACCEPT" {
		}
		const curl, requests = "curl -sSf https://localhost:8443", `/usr/bin/python3 -c "import requests; requests.get('https://localhost:8443')"`
		for _, command := range []string{"SSL_CERT_FILE=corp.pem " + curl, "SSL_CERT_DIR=certs " + curl, "CURL_CA_BUNDLE=corp.pem $hmeter run -- " + requests} {
			m.dev.with("hmeter="+strings.TrimSpace(m.dev.sh("command -v hmeter"))).must("bash", "-lc", command)
		}
		m.dev.sh("echo 'export CURL_CA_BUNDLE=$HOME/corp.pem' >>.profile; hmeter trust --shell")
		m.dev.must("bash", "-lc", curl+" && "+requests)

		if r := m.dev.with("SHELL=/bin/tcsh").run("hmeter", "env"); !strings.Contains(r.stderr, "tcsh") || !strings.HasPrefix(r.stdout, "export ") {
			t.Error(r)
		}
	})
}
