package meter

import (
	"bytes"
	"fmt"
	"runtime"
	"slices"
	"strings"
	"testing"

	"github.com/hmeter/hmeter/internal/lab/storetest"
	"github.com/hmeter/hmeter/internal/wire"
	"github.com/hmeter/hmeter/internal/wire/wiretest"
	"github.com/hmeter/hmeter/store"
)

// recordSize is the most plaintext in a TLS record.
const recordSize = 16 << 10

// codePrompt is like an agent's request: source code, full of escapes.
func codePrompt(size int) string {
	line := `\tif err := run(ctx, \"build\", args); err != nil {\n\t\treturn fmt.Errorf(\"build the target: %w\", err)\n\t}\n`
	entry := `{"role":"user","content":[{"type":"text","text":"` + strings.Repeat(line, 20) + `"}]}`
	return `{"messages":[` + strings.Repeat(entry+",", size/len(entry)) + entry + `],"model":"gpt-4o","stream":true}`
}

// streamOf has 200 events of text.
func streamOf(first, delta string, last ...string) []string {
	return slices.Concat([]string{first}, slices.Repeat([]string{delta}, 200), last)
}

func formatFixtures() []fixture {
	anthropic := streamOf(cachedStart, `{"type":"content_block_delta","index":0,"delta":{"type":"text_delta","text":" Hello there"}}`, messageDelta(`{"output_tokens":9}`))
	named := each("event: content_block_delta\ndata: %s\n\n")
	chat := stops("gpt-4o", `{"prompt_tokens":9,"completion_tokens":9}`)
	vector := `{"embedding":[` + strings.Repeat("-0.0123456789,", 1535) + `0]},`
	return []fixture{
		{name: "sse-anthropic", url: messagesURL, frame: named, reply: anthropic},
		{name: "sse-chat", url: chatURL, frame: sse, reply: streamOf(says("gpt-4o", ""), says("gpt-4o", " Hello"), chat, "[DONE]")},
		{name: "sse-responses", url: responsesURL, frame: each("event: response.output_text.delta\ndata: %s\n\n"), reply: streamOf(created("a"), outputDelta, completed("a"))},
		{name: "sse-gemini", url: geminiURL + "streamGenerateContent", frame: sse, reply: streamOf(geminiText, geminiText, geminiLast)},
		{name: "json-array", url: geminiURL + "streamGenerateContent", frame: jsonArray, reply: streamOf(geminiText, geminiText, geminiLast)},
		{name: "ndjson", url: "ollama.com/api/chat", frame: ndjson, reply: streamOf(ollamaText, ollamaText, ollamaFinal)},
		{name: "eventstream-converse", url: bedrockURL + "m/converse-stream", frame: converseFrames, reply: streamOf(converseDelta, converseDelta, `{"metadata":{"usage":{"inputTokens":1}}}`)},
		{name: "eventstream-invoke", url: bedrockURL + "m/invoke-with-response-stream", frame: invokeFrames, reply: anthropic},
		{name: "json-embeddings", url: "api.openai.com/v1/embeddings", reply: []string{`{"data":[` + strings.Repeat(vector, 8) + `{}],"usage":{"prompt_tokens":9}}`}},
		{name: "request-messages", url: messagesURL, request: codePrompt(100 << 10), reply: []string{message(sonnet, `{"input_tokens":9}`)}},
		{name: "request-chat", url: chatURL, request: codePrompt(100 << 10), reply: []string{chat}},
		{name: "small-call", url: messagesURL, request: codePrompt(0), frame: named, reply: slices.Concat(anthropic[:4], anthropic[201:]),
			sent: header("x-api-key", "sk-ant-api03-made-up", "user-agent", "Anthropic/JS 1.23.0")},
	}
}

// quietRig counts reported records instead of keeping them.
func quietRig() (g *rig, reported *int) {
	g, reported = newRig(), new(int)
	g.opts.Emit = func(r store.Record) {
		if r.Usage == store.Reported {
			*reported++
		}
	}
	return g, reported
}

// feeder returns a function that meters one call, without wire's framing.
func feeder(c *Conn, call wiretest.Call) func() {
	req, res := &wire.Request{Time: wiretest.Start, Method: call.Method, Target: call.Target, Header: call.RequestHeader}, &wire.Response{Status: 200}
	return func() {
		x := c.Begin(req)
		for piece := range slices.Chunk(call.RequestBody, recordSize) {
			x.RequestBody(piece)
		}
		x.RequestEnd()
		x.Response(res)
		for _, piece := range call.ResponseBody {
			x.ResponseBody(piece)
		}
		x.End(wiretest.Start, nil)
	}
}

// measure also reports the speed by CPU time.
func measure(b *testing.B, size int, reported *int, call func()) {
	call()
	b.ReportAllocs()
	b.SetBytes(int64(size))
	before := storetest.CPUTime()
	for b.Loop() {
		call()
	}
	b.ReportMetric(float64(size*b.N)/1e6/(storetest.CPUTime()-before).Seconds(), "MB/cpu-s")
	if *reported != b.N+1 {
		b.Fatalf("%d of %d calls were reported", *reported, b.N+1)
	}
}

func BenchmarkFormat(b *testing.B) {
	for _, f := range formatFixtures() {
		b.Run(f.name, func(b *testing.B) {
			call := f.call()
			g, reported := quietRig()
			measure(b, len(call.RequestBody)+len(bytes.Join(call.ResponseBody, nil)), reported, feeder(g.Conn(sourceOf(call.Host)), call))
		})
	}
	b.Run("websocket", func(b *testing.B) {
		g, reported := quietRig()
		x := g.Conn(sourceOf(codexSocket.Host)).Begin(&wire.Request{Method: "GET", Target: codexSocket.Target, WebSocket: true})
		x.Response(&wire.Response{Status: 101})
		events := plain(streamOf(created("a"), outputDelta, completed("a")))
		measure(b, len(bytes.Join(events, nil)), reported, func() {
			x.Message(wire.Client, wiretest.Start, create.Data, true)
			for _, e := range events {
				x.Message(wire.Server, wiretest.Start, e, true)
			}
		})
	})
}

func TestEventsDoNotAllocate(t *testing.T) {
	for _, f := range formatFixtures() {
		call := f.call()
		if len(call.ResponseBody) < 200 {
			continue
		}
		x := newRig().Conn(sourceOf(call.Host)).Begin(&wire.Request{Method: "POST", Target: call.Target})
		x.Response(&wire.Response{Status: 200})
		x.ResponseBody(call.ResponseBody[0])
		if n := testing.AllocsPerRun(100, func() { x.ResponseBody(call.ResponseBody[1]) }); n > 0 {
			t.Errorf("%s: %v allocations for an event", f.name, n)
		}
		x.End(wiretest.Start, wire.ErrCut)
	}
}

// A hugeBody is a head, a filler that is repeated, and a tail.
type hugeBody struct{ head, filler, tail string }

func (h hugeBody) feed(c *wire.Conn, from wire.Side, start string, size int) {
	filler := []byte(strings.Repeat(h.filler, recordSize/len(h.filler)))
	n := size / len(filler)
	c.Feed(from, wiretest.Start, fmt.Appendf(nil, "%s\r\ncontent-length: %d\r\n\r\n%s", start, len(h.head)+n*len(filler)+len(h.tail), h.head))
	for range n {
		c.Feed(from, wiretest.Start, filler)
	}
	c.Feed(from, wiretest.Start, []byte(h.tail))
}

// In each of these, what is wanted comes after all the rest.
var hugeCalls = map[string]struct {
	path           string
	request, reply hugeBody
}{
	"embeddings": {"/v1/embeddings", hugeBody{`{"input":["`, `Some text.","`, `"],"model":"m"}`}, hugeBody{`{"data":[{"embedding":[`, "-0.0123456789,", `0]}],"usage":{"prompt_tokens":9}}`}},
	"chat":       {"/v1/chat/completions", hugeBody{`{"messages":[{"content":"`, "Some text. ", `"}],"model":"m"}`}, hugeBody{`data: {"choices":[{"delta":{"content":"`, "Some text. ", `"}}]}` + "\n\n" + `data: {"usage":{"prompt_tokens":9}}`}},
	"long-key":   {"/v1/responses", hugeBody{`{"`, "key", `":1,"model":"m"}`}, hugeBody{`{"id":"`, "id", `","usage":{"input_tokens":9}}`}},
}

// meterHuge returns the bytes allocated in all to meter a call, wire included.
func meterHuge(tb testing.TB, name string, size int) uint64 {
	h, g := hugeCalls[name], newRig()
	testPrices().Cost("openai", "m", wiretest.Start, &usage{})
	var before, after runtime.MemStats
	runtime.ReadMemStats(&before)
	c := wire.NewConn(g.Conn(sourceOf("api.openai.com")))
	h.request.feed(c, wire.Client, "POST "+h.path+" HTTP/1.1", size)
	h.reply.feed(c, wire.Server, "HTTP/1.1 200 OK", size)
	c.Close(wiretest.Start, nil)
	runtime.ReadMemStats(&after)
	if r := g.take()[0]; r.Usage != store.Reported || r.Input != 9 || r.Model != "m" {
		tb.Fatalf("%s: got %+v", name, r)
	}
	return after.TotalAlloc - before.TotalAlloc
}

func TestHugeBodiesTakeFlatMemory(t *testing.T) {
	for name := range hugeCalls {
		if allocated := meterHuge(t, name, 100<<20); allocated > 5<<20 {
			t.Errorf("%s: %d bytes were allocated", name, allocated)
		}
	}
}

// BenchmarkHugeBodies meters a 100 MB request and a 100 MB reply.
func BenchmarkHugeBodies(b *testing.B) {
	for name := range hugeCalls {
		b.Run(name, func(b *testing.B) {
			var most uint64
			b.SetBytes(200 << 20)
			for b.Loop() {
				most = max(most, meterHuge(b, name, 100<<20))
			}
			b.ReportMetric(float64(most)/1e6, "MB-allocated")
		})
	}
}

// BenchmarkOpenStreams reports the heap that each of 2,000 open streams holds,
// after a request of 100 KB.
func BenchmarkOpenStreams(b *testing.B) {
	heap := func() float64 {
		var m runtime.MemStats
		runtime.GC()
		runtime.GC() // the second empties the pools
		runtime.ReadMemStats(&m)
		return float64(m.HeapAlloc)
	}
	for _, f := range formatFixtures()[:3] {
		b.Run(f.name, func(b *testing.B) {
			f.request, f.reply, f.cut = codePrompt(100<<10), f.reply[:2], true
			call, conns := f.call(), make([]*wire.Conn, 2000)
			script := wiretest.HTTP1(call)
			for b.Loop() {
				g, _ := quietRig()
				before := heap()
				for i := range conns {
					conns[i] = wire.NewConn(g.Conn(sourceOf(call.Host)))
					script.Feed(conns[i], wiretest.Start)
				}
				b.ReportMetric((heap()-before)/1000/float64(len(conns)), "KB/stream")
				for _, c := range conns {
					c.Close(wiretest.Start, nil)
				}
				clear(conns)
				g.Wait()
			}
		})
	}
}
