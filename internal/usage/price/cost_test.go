package price

import (
	"math"
	"math/rand/v2"
	"strings"
	"testing"
	"time"

	"github.com/pelletier/go-toml/v2"

	"github.com/hmeter/hmeter/internal/money"
	"github.com/hmeter/hmeter/internal/usage/provider"
)

type usage = provider.Usage

var december = time.Date(2026, 12, 1, 0, 0, 0, 0, time.UTC)

type costCase struct {
	name, provider, model string
	at                    string // RFC 3339; december if ""
	usage                 usage
	want                  string // dollars, or a part of the reason
}

func checkCosts(t *testing.T, table *Table, cases []costCase) {
	t.Helper()
	for _, c := range cases {
		at := december
		if c.at != "" {
			var err error
			if at, err = time.Parse(time.RFC3339, c.at); err != nil {
				t.Fatal(err)
			}
		}
		got := table.Explain(c.provider, c.model, at, &c.usage)
		want, notAmount := money.Parse(c.want)
		switch {
		case notAmount != nil && (got.Total != nil || !strings.Contains(got.Reason, c.want) || got.Fix == ""):
			t.Errorf("%s: got %v (%s), want unpriced with %q and a fix", c.name, got.Total, got.Reason, c.want)
		case notAmount == nil && got.Total == nil:
			t.Errorf("%s: %s, want $%s", c.name, got.Reason, c.want)
		case notAmount == nil && *got.Total != want:
			t.Errorf("%s: $%s, want $%s", c.name, got.Total.Decimal(), c.want)
		}
	}
}

func TestListPrices(t *testing.T) {
	const k = 1000
	both := usage{Input: 100 * k, Output: 100 * k}
	with := func(tier, speed, geo string) usage {
		u := both
		u.Tier, u.Speed, u.Geo = tier, speed, geo
		return u
	}
	checkCosts(t, New(nil), []costCase{
		{"plain", "anthropic", "claude-opus-4-6", "", both, "3"},
		{"cache", "anthropic", "claude-opus-4-6", "", usage{CacheRead: 100 * k, CacheWrite: 30 * k, CacheWrite1h: 10 * k}, "0.275"},
		{"1h writes at twice the input", "vertex", "claude-sonnet-4@20250514", "", usage{CacheWrite: 100 * k, CacheWrite1h: 100 * k}, "0.6"},
		{"at the long-context edge", "anthropic", "claude-sonnet-4-5", "", usage{Input: 200 * k}, "0.6"},
		{"cached tokens make a long context", "anthropic", "claude-sonnet-4-5", "", usage{Input: 100 * k, CacheRead: 101 * k, Output: 10 * k}, "0.8856"},
		{"xAI's edge is inclusive", "xai", "grok-4.3", "", usage{Input: 200 * k}, "0.5"},
		{"the last day of a price", "openai", "o3", "2025-06-09T23:59:59Z", both, "5"},
		{"the first day of the next", "openai", "o3", "2025-06-09T20:00:00-04:00", both, "1"},
		{"off-peak", "deepseek", "deepseek-chat", "2026-12-01T00:29:59Z", both, "0.0685"},
		{"peak", "deepseek", "deepseek-chat", "2026-12-01T00:30:00Z", both, "0.137"},
		{"after the peak", "deepseek", "deepseek-chat", "2026-12-01T16:30:00Z", both, "0.0685"},
		{"a Friday's peak", "deepseek", "deepseek-v4-pro", "2026-12-04T02:00:00Z", both, "0.528"},
		{"no peak on Saturday", "deepseek", "deepseek-v4-pro", "2026-12-05T02:00:00Z", both, "0.264"},
		{"the last Saturday with a peak", "deepseek", "deepseek-v4-pro", "2026-08-22T02:00:00Z", both, "0.528"},
		{"before there were peaks", "deepseek", "deepseek-v4-pro", "2026-07-01T02:00:00Z", both, "0.1305"},
		{"batch spares the search fee", "anthropic", "claude-opus-4-6", "", usage{Input: 100 * k, WebSearches: 2, Tier: "batch"}, "0.27"},
		{"batch of a retired model", "anthropic", "claude-3-opus-20240229", "", with("batch", "", ""), "4.5"},
		{"batch keeps Gemini's cache rate", "gemini", "gemini-2.5-flash", "", usage{Input: 100 * k, CacheRead: 100 * k, Tier: "batch"}, "0.018"},
		{"a dated batch price", "gemini", "gemini-3.6-flash", "2027-01-02T00:00:00Z", with("batch", "", ""), "0.45"},
		{"flex", "openai", "gpt-5", "", with("flex", "", ""), "0.5625"},
		{"priority", "openai", "gpt-4o", "", with("priority", "", ""), "2.125"},
		{"priority before it was looked up", "openai", "gpt-4o", "2026-01-01T00:00:00Z", with("priority", "", ""), "2.125"},
		{"priority under an older price", "openai", "o3", "2025-05-01T00:00:00Z", with("priority", "", ""), `tier "priority"`},
		{"Vertex flex", "vertex", "gemini-3-flash-preview", "", with("ON_DEMAND_FLEX", "", ""), "0.175"},
		{"Bedrock priority", "bedrock", "us.amazon.nova-pro-v1:0", "", with("priority", "", ""), "0.7"},
		{"default is standard", "openai", "gpt-5", "", with("default", "standard", "global"), "1.125"},
		{"an unknown tier", "openai", "gpt-5", "", with("ultrafast", "", ""), `tier "ultrafast"`},
		{"fast", "anthropic", "claude-opus-4-6", "", with("", "fast", ""), "18"},
		{"fast in the US", "anthropic", "claude-opus-4-8", "", with("", "fast", "us"), "6.6"},
		{"fast without a known rate", "anthropic", "claude-haiku-4-5", "", with("", "fast", ""), `speed "fast"`},
		{"OpenAI in the EU", "openai", "gpt-5.4", "", with("", "", "eu"), "1.925"},
		{"an older model in the EU", "openai", "gpt-5", "", with("", "", "eu"), "1.125"},
		{"Bedrock by region", "bedrock", "us.anthropic.claude-opus-4-6-v1", "", with("", "", "us"), "3.3"},
		{"audio", "openai", "gpt-realtime", "", usage{Input: 2 * k, InputAudio: k, CacheRead: 2 * k, CacheReadAudio: k, Output: 2 * k, OutputAudio: k}, "0.1168"},
		{"an added audio rate", "openai", "gpt-4o-audio-preview-2024-12-17", "", usage{Input: 2 * k, InputAudio: k}, "0.0425"},
		{"cached audio without a cache rate", "openai", "gpt-audio", "", usage{CacheRead: k, CacheReadAudio: k}, "0.032"},
		{"image output", "gemini", "gemini-2.5-flash-image", "", usage{Output: 2 * k, OutputImage: k}, "0.0325"},
		{"images that are not billed as text", "cohere", "embed-v4.0", "", usage{Input: k, InputImage: k}, "no rate for input_image"},
		{"by the hour, tokens aside", "mistral", "voxtral-mini-latest", "", usage{Input: 9, Output: 9, AudioMillis: 60 * k}, "0.003"},
		{"by the token, seconds aside", "openai", "gpt-4o-transcribe", "", usage{Input: k, InputAudio: k, AudioMillis: 60 * k}, "0.006"},
		{"seconds of a model billed by the token", "openai", "gpt-4o-transcribe", "", usage{AudioMillis: 60 * k}, "no rate for audio"},
		{"tokens of a model billed by the hour", "openai", "whisper-1", "", usage{Input: 9}, "no rate for input"},
		{"tool fees", "openai", "gpt-5.3-codex", "", usage{WebSearches: 1, FileSearches: 2, CodeSessions: 1}, "0.045"},
		{"a search model's fee", "openai", "gpt-4o-mini-search-preview", "", usage{WebSearches: 1, PreviewSearch: true}, "0.025"},
		{"a reasoning model's preview search", "openai", "gpt-5", "", usage{WebSearches: 1, PreviewSearch: true}, "0.01"},
		{"a fee without a rate", "openai", "gpt-5", "", usage{Input: k, Images: 1}, "no rate for images"},
		{"Gemini 2 grounds once", "gemini", "gemini-2.5-flash", "", usage{WebSearches: 3}, "0.035"},
		{"Gemini 3 by the query", "gemini", "gemini-3.5-flash", "", usage{WebSearches: 3}, "0.042"},
		{"reasoning with its own rate", "perplexity", "sonar-deep-research", "", usage{Output: 3 * k, Reasoning: k, OutputCitation: k}, "0.013"},
		{"passes", "anthropic", "claude-haiku-4-5", "", usage{Input: k, Passes: []provider.Pass{{Usage: both}, {Model: "claude-opus-4-6", Usage: both}}}, "3.601"},
		{"a pass of an unknown model", "anthropic", "claude-haiku-4-5", "", usage{Passes: []provider.Pass{{Model: "claude-next", Usage: both}}}, `"claude-next"`},
		{"the provider's figure", "openrouter", "unheard/of", "", usage{Input: k, Charged: new(money.Cent)}, "0.01"},
		{"local", "ollama", "llama3", "", both, "0"},
		{"Ollama's cloud", "ollama", "gpt-oss:120b", "", usage{Input: k, Via: "cloud"}, "no price"},
		{"Ollama's cloud by way of a local one", "ollama", "gpt-oss:120b-cloud", "", both, "no price"},
		{"a free model", "gemini", "gemma-3-27b-it", "", both, "0"},
		{"listed without rates", "cerebras", "qwen-3-coder-480b", "", both, "no price"},
		{"a deployment's name", "azure", "gpt-5", "", usage{Input: k, Alias: true}, "names a deployment"},
		{"no model", "openai", "", "", both, "names no model"},
		{"overflow", "openai", "o1-pro", "", usage{Input: math.MaxInt64, Output: math.MaxInt64}, "too large"},
		{"negative counts", "openai", "gpt-5", "", usage{Input: -5, InputAudio: 9, Output: k, Reasoning: 2 * k}, "0.01"},
	})
}

func tableWith(t *testing.T, text string) *Table {
	t.Helper()
	var file struct{ Price []Override }
	if err := toml.NewDecoder(strings.NewReader(text)).DisallowUnknownFields().Decode(&file); err != nil {
		t.Fatal(err)
	}
	for i := range file.Price {
		if err := file.Price[i].Check(); err != nil {
			t.Fatal(err)
		}
	}
	return New(file.Price)
}

func TestConfig(t *testing.T) {
	both := usage{Input: million, Output: million}
	checkCosts(t, tableWith(t, `
[[price]]
model = "House-*"
input = 1
output = "2.5"
[[price]]
model = "claude-opus-4-6"
input = 4.0
from = 2026-11-01
until = "2027-01-01"
[[price]]
model = "gpt-5"
tier = "ultrafast"
input = 10
output = 20
[[price]]
provider = "bedrock"
model = "*application-inference-profile/abc"
same_as = "us.amazon.nova-pro-v1:0"
[[price]]
provider = "OpenAI"
model = "gpt-4.1"
discount = "12.5%"
[[price]]
provider = "openai"
discount = 50
until = 2026-01-01
[[price]]
provider = "ollama"
output = 0.1
`), []costCase{
		{"a new model", "custom", "house-7b", "", both, "3.5"},
		{"its cache at the input rate", "custom", "house-7b", "", usage{CacheRead: million}, "1"},
		{"one rate, of a snapshot", "anthropic", "claude-opus-4-6-20260205", "", both, "29"},
		{"before from", "anthropic", "claude-opus-4-6", "2026-10-31T23:59:59Z", both, "30"},
		{"at until", "anthropic", "claude-opus-4-6", "2027-01-01T00:00:00Z", both, "30"},
		{"in a batch", "anthropic", "claude-opus-4-6", "", usage{Input: million, Tier: "batch"}, "2"},
		{"a tier", "openai", "gpt-5", "", usage{Input: million, Output: million, Tier: "ultrafast"}, "30"},
		{"not the other tiers", "openai", "gpt-5", "", both, "11.25"},
		{"same_as", "bedrock", "arn:aws:bedrock:us-east-1:0:application-inference-profile/abc", "", usage{Input: million, Output: million, Alias: true}, "4"},
		{"the first discount", "openai", "gpt-4.1", "2025-12-01T00:00:00Z", both, "8.75"},
		{"the second", "openai", "gpt-4.1-mini", "2025-12-01T00:00:00Z", both, "1"},
		{"not on another provider", "azure", "gpt-4.1", "", both, "10"},
		{"not on a reported cost", "openai", "gpt-4.1", "", usage{Charged: new(money.Dollar)}, "1"},
		{"a discount prices nothing", "openai", "gpt-99", "2025-12-01T00:00:00Z", both, "no price"},
		{"local at a cost", "ollama", "llama3", "", both, "0.1"},
	})
}

func TestEveryUnitHasAConfigKey(t *testing.T) {
	text := "[[price]]\nmodel = 'x'\n"
	for _, u := range units {
		text += u.key + " = 1\n"
	}
	if got := tableWith(t, text).rules[0].rates; len(got) != len(units) {
		t.Errorf("the config gives %d rates of %d", len(got), len(units))
	}
}

func TestCacheSaved(t *testing.T) {
	for want, u := range map[string]usage{"0.45": {CacheRead: 100_000}, "-0.125": {CacheWrite: 100_000}, "0": {Input: 5}} {
		if got := New(nil).Cost("anthropic", "claude-opus-4-6", december, &u).CacheSaved.Decimal(); got != want {
			t.Errorf("%+v saved %s, want %s", u, got, want)
		}
	}
}

func TestLinesAddUpForEveryModel(t *testing.T) {
	table := tableWith(t, "[[price]]\ndiscount = 3.3")
	rng := rand.New(rand.NewPCG(1, 2))
	listings := table.List("", nil, december)
	priced := 0
	for _, l := range listings {
		seller, via, _ := strings.Cut(l.Provider, "/")
		u := usage{Input: rng.Int64N(400_000), InputAudio: rng.Int64N(999), CacheRead: rng.Int64N(9999), CacheWrite: rng.Int64N(9999), Via: via}
		c, explained := table.Cost(seller, l.Model, december, &u), table.Explain(seller, l.Model, december, &u)
		if c.Total == nil {
			continue
		}
		priced++
		var total money.USD
		for _, line := range explained.Lines {
			total += *line.Amount
		}
		if total != *c.Total || total != *explained.Total || total < 0 {
			t.Errorf("%s %s: the lines make %d, the total is %d", l.Provider, l.Model, total, *c.Total)
		}
	}
	if priced < 1700 {
		t.Errorf("only %d of %d models were priced", priced, len(listings))
	}
}

func BenchmarkCost(b *testing.B) {
	table, u := New(nil), usage{Input: 12, CacheRead: 90_000, CacheWrite: 800, Output: 400}
	b.ReportAllocs()
	for b.Loop() {
		table.Cost("anthropic", "claude-opus-4-6", december, &u)
	}
}

func BenchmarkFirstCost(b *testing.B) {
	b.ReportAllocs()
	for b.Loop() {
		New(nil).Cost("anthropic", "claude-opus-4-6", december, &usage{Input: 12})
	}
}
