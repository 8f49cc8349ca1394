//go:build linux && sdks

package e2e

import (
	"cmp"
	"os/exec"
	"strings"
	"testing"

	"github.com/hmeter/hmeter/internal/money"
	"github.com/hmeter/hmeter/store"
)

const anthropicApp = `const Anthropic = require("@anthropic-ai/sdk");
new Anthropic({ maxRetries: 0 }).messages
  .stream({ model: "claude-sonnet-4-5", max_tokens: 64, messages: [{ role: "user", content: "ping" }] })
  .finalText().then(console.log);
`

func TestMainJob(t *testing.T) {
	onEachBackend(t, func(t *testing.T, m *machine) {
		hmeter, _ := exec.LookPath("hmeter")
		mainJob(t, m, hmeter)
	})
}

func TestPackages(t *testing.T) {
	onMachine(t, func(t *testing.T, m *machine) {
		// The lab's root is the caller, so Go finds its modules as it did outside.
		m.Sh(`HMETER_BINARY=$(command -v hmeter) ../../../scripts/release 1.2.3-rc1 /run/dist`)
		for _, list := range []string{"tar -tf /run/dist/*.tar.gz", "rpm -qlp /run/dist/*.rpm", "dpkg -c /run/dist/*.deb"} {
			files := m.Sh(list)
			for _, file := range []string{"bin/hmeter", "man1/hmeter.1.gz", "completions/hmeter", "/_hmeter", "hmeter.fish", "THIRD-PARTY"} {
				if !strings.Contains(files, file+"\n") {
					t.Errorf("%s: there is no %s", list, file)
				}
			}
		}
		m.Sh("dpkg --no-triggers -i /run/dist/*.deb")
		mainJob(t, m, "/usr/bin/hmeter")
		m.Sh("dpkg --no-triggers -r hmeter; test ! -e /var/lib/hmeter/keys")
		m.records(3)
	})
}

// mainJob is the README's first screen.
func mainJob(t *testing.T, m *machine, hmeter string) {
	clients := clientCache()
	m.root.write("/etc/sudoers.d/dev", "dev ALL=(ALL) NOPASSWD: ALL\n")
	api, site, bot := m.repo("api"), m.repo("site"), m.repo("bot")
	bot.write("app.js", anthropicApp)
	bot.must("ln", "-s", clients+"/js/node_modules", ".")
	before := m.networking()

	m.dev.must("sudo", hmeter, "up", "--backend", cmp.Or(m.backend, "auto"))
	api.must("goclient", messagesURL)
	site.curl(messagesURL)
	bot.with("ANTHROPIC_API_KEY=made-up").must(hmeter, "run", "--", clients+"/bin/node", "app.js")

	type sums struct {
		Project  string
		Requests int
		store.Tokens
		Cost money.USD `json:"cost_usd"`
	}
	report := decode[struct {
		Rows  []sums
		Total sums
	}](t, m.dev.must(hmeter, "report", "--json"))
	want := map[sums]bool{}
	for _, project := range []string{"api", "site", "bot"} {
		want[sums{project, 1, defaultTokens, defaultCost}] = true
	}
	for _, row := range report.Rows {
		delete(want, row)
	}
	if len(want) > 0 || report.Total.Requests != 3 || report.Total.Cost != 3*defaultCost {
		t.Errorf("%+v", report)
	}
	for _, r := range m.records(3) {
		if r.Via != store.ViaTLS {
			t.Errorf("%+v", r)
		}
	}
	m.down()
	m.wantNetworking(before)
}

func TestSDKsDoNotRetryARefusal(t *testing.T) {
	onMachine(t, func(t *testing.T, m *machine) {
		m.up()
		m.dev.curl(messagesURL)
		m.dev.must("hmeter", "budget", "set", "0.01", "--block")
		m.dev.must("ln", "-s", clientCache()+"/js/node_modules", ".")
		m.dev.write("app.js", `const Anthropic = require("@anthropic-ai/sdk"), OpenAI = require("openai");
			const say = (e) => console.log(e.constructor.name, e.message);
			new Anthropic({ apiKey: "made-up" }).messages.create({ model: "claude-sonnet-4-5", max_tokens: 1, messages: [] }).catch(say);
			new OpenAI({ apiKey: "made-up" }).responses.create({ model: "gpt-5", input: "ping" }).catch(say);`)
		out := m.dev.must("hmeter", "run", "--", clientCache()+"/bin/node", "app.js")
		if strings.Count(out, "BadRequestError") != 2 || strings.Count(out, "the overall monthly budget") != 2 {
			t.Error(out)
		}
		m.records(3) // the call, and one refusal each
	})
}
