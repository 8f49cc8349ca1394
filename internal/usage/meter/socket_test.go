package meter

import (
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/google/go-cmp/cmp"

	"github.com/hmeter/hmeter/internal/wire"
	"github.com/hmeter/hmeter/internal/wire/wiretest"
	"github.com/hmeter/hmeter/store"
)

func client(text string) wiretest.Write { return wiretest.Write{From: wire.Client, Data: []byte(text)} }
func server(text string) wiretest.Write { return wiretest.Write{From: wire.Server, Data: []byte(text)} }

var (
	create      = client(`{"type":"response.create","model":"gpt-5-codex","input":[],"client_metadata":{"session_id":"s-1"}}`)
	codexSocket = wiretest.Call{Host: "chatgpt.com", Target: "/backend-api/codex/responses"}
)

// converse plays a WebSocket with and without compression, and checks its records.
func converse(t *testing.T, call wiretest.Call, messages []wiretest.Write, want ...fixture) []store.Record {
	t.Helper()
	records := everyWay(t, func(s wiretest.Script) []store.Record { return newRig().play(call.Host, s) },
		wiretest.WebSocket(call, false, messages...), wiretest.WebSocket(call, true, messages...))
	if len(records) != len(want) {
		t.Fatalf("%d records, want %d: %+v", len(records), len(want), records)
	}
	ids := make(map[string]bool)
	for i, r := range records {
		want[i].check(t, r)
		if !r.WebSocket || ids[r.ID] {
			t.Errorf("record %d: WebSocket %t, id %s", i, r.WebSocket, r.ID)
		}
		ids[r.ID] = true
	}
	return records
}

func turn(id string) fixture {
	return fixture{model: "gpt-5", usage: responseCounts, cost: "0.002375", response: "openai:" + id}
}

func TestCodexSocket(t *testing.T) {
	records := converse(t, codexSocket, []wiretest.Write{
		client(`{"type":"response.create","model":"gpt-5-codex","generate":false}`), server(created("w")), server(completed("w")),
		create,
		server(`{"type":"codex.rate_limits","rate_limits":{"primary":{"used_percent":27.5,"window_minutes":300,"reset_at":1781672408},"secondary":{"used_percent":76,"window_minutes":10080}}}`),
		server(created("a")), server(outputDelta), server(completed("a")),
		create, server(`{"type":"error","status":429,"error":{"type":"usage_limit_reached"}}`),
		create, server(`{"type":"response.metadata","headers":{"openai-model":"gpt-5-mini"}}`), server(created("b")), server(completed("b")),
		create, server(created("c")), server(outputDelta),
	},
		fixture{state: store.None, model: "gpt-5", response: "openai:w"},
		turn("a"),
		fixture{state: store.None, model: "gpt-5-codex"},
		fixture{model: "gpt-5-mini", usage: responseCounts, response: "openai:b"},
		fixture{state: store.Partial, model: "gpt-5", response: "openai:c"},
	)
	a := records[1]
	if a.Billing != store.Plan || a.Session != "s-1" || a.FirstByteMS <= 0 || a.DurationMS <= a.FirstByteMS || !a.Time.After(records[0].Time) {
		t.Errorf("the first turn is %+v", a)
	}
	want := []store.Quota{{Window: "5h", UsedPercent: 27.5, Resets: time.Unix(1781672408, 0).UTC()}, {Window: "7d", UsedPercent: 76}}
	if diff := cmp.Diff(want, a.Quotas); diff != "" {
		t.Error(diff)
	}
	if records[2].Status != 429 || records[4].Error == "" {
		t.Errorf("status %d of the refused turn, error %q of the cut one", records[2].Status, records[4].Error)
	}
}

func TestInterleavedResponses(t *testing.T) {
	on := func(stream, event string) string { return `{"stream_id":"` + stream + `",` + event[1:] }
	converse(t, wiretest.Call{Host: "api.openai.com", Target: "/v1/responses"}, []wiretest.Write{
		client(on("x", `{"type":"response.create","generate":false}`)), client(on("y", `{"type":"response.create"}`)),
		server(on("y", created("b"))), server(on("x", created("a"))),
		server(completed("b")), server(on("x", completed("a"))),
		server(completed("unasked")),
	}, turn("b"), fixture{state: store.None, model: "gpt-5", response: "openai:a"}, turn("unasked"))
}

func TestAFailureToldTwiceIsOneRecord(t *testing.T) {
	converse(t, codexSocket, []wiretest.Write{
		create, server(created("a")), server(`{"type":"error","error":{}}`), server(responseEvent("failed", "a", `"usage":null`)),
	}, fixture{state: store.Missing, model: "gpt-5", response: "openai:a"})
}

func TestRealtime(t *testing.T) {
	done := server(`{"type":"response.done","response":{"id":"r","usage":{"input_tokens":1000,"output_tokens":200,` +
		`"input_token_details":{"text_tokens":300,"audio_tokens":700,"cached_tokens":600,"cached_tokens_details":{"text_tokens":200,"audio_tokens":400}},` +
		`"output_token_details":{"text_tokens":50,"audio_tokens":150}}}}`)
	spoken := fixture{
		model: "gpt-realtime", usage: usage{Input: 400, InputAudio: 300, CacheRead: 600, CacheReadAudio: 400, Output: 200, OutputAudio: 150},
		cost: "0.02064", // 100×4 + 300×32 + 600×0.4 + 50×16 + 150×64 millionths
	}
	converse(t, wiretest.Call{Host: "api.openai.com", Target: "/v1/realtime?model=gpt-realtime"}, []wiretest.Write{
		server(`{"type":"session.created","session":{"audio":{"input":{"transcription":{"model":"whisper-1"}}}}}`),
		client(`{"type":"response.create"}`), server(`{"type":"response.created","response":{"id":"r"}}`),
		server(`{"type":"error","error":{"message":"Unknown parameter"}}`),
		server(`{"type":"conversation.item.input_audio_transcription.completed","usage":{"type":"duration","seconds":1.5}}`),
		server(`{"type":"response.output_audio.delta","delta":"AAAA"}`), done, done,
		server(`{"type":"response.created","response":{"id":"r"}}`), done,
	}, fixture{model: "whisper-1", usage: usage{AudioMillis: 1500}}, spoken, spoken)
}

func TestSocketsWithoutResponses(t *testing.T) {
	converse(t, codexSocket, nil, fixture{state: store.None})
	converse(t, wiretest.Call{Host: "generativelanguage.googleapis.com", Target: "/ws/BidiGenerateContent"},
		[]wiretest.Write{server(`{"usageMetadata":{}}`)}, fixture{state: store.Missing})

	refused := fixture{url: "GET chatgpt.com/backend-api/codex/responses", sent: header("connection", "upgrade", "upgrade", "websocket"), status: 426, state: store.None}
	refused.check(t, newRig().play("chatgpt.com", wiretest.HTTP1(refused.call()))[0])
}

func TestUnansweredTurnsAreBounded(t *testing.T) {
	g := newRig()
	conn := g.Conn(sourceOf("chatgpt.com"))
	c := wire.NewConn(conn)
	open := codexSocket
	open.Cut = true
	messages := make([]wiretest.Write, 300)
	for i := range messages {
		messages[i] = create
	}
	at := wiretest.WebSocket(open, false, messages...).Feed(c, wiretest.Start)
	if held, ended := len(conn.Snapshots(at)), len(g.take()); held != 256 || ended != 44 {
		t.Errorf("%d turns held and %d given up", held, ended)
	}
	c.Close(at, nil)
}

// A loggingTee is a Tee that writes down what it is told.
type loggingTee struct {
	id  string
	log *[]string
}

func (t loggingTee) note(what string)        { *t.log = append(*t.log, t.id+" "+what) }
func (t loggingTee) RequestBody([]byte)      { t.note("request") }
func (t loggingTee) RequestEnd()             { t.note("sent") }
func (t loggingTee) Response(*wire.Response) { t.note("head") }
func (t loggingTee) ResponseBody([]byte)     { t.note("body") }
func (t loggingTee) End(time.Time, error)    { t.note("end") }
func (t loggingTee) Message(_ wire.Side, _ time.Time, _ []byte, last bool) {
	if last {
		t.note("message")
	}
}

func TestTeeEndsBeforeItsRecord(t *testing.T) {
	call := fixture{url: messagesURL, request: askSonnet, reply: []string{message(sonnet, `{"input_tokens":1}`)}}.call()
	for want, s := range map[string]wiretest.Script{
		"1 request, 1 sent, 1 head, 1 body, 1 end, 1 reported": wiretest.HTTP1(call),
		"1 sent, 1 head, 1 message, 1 message, 1 end, 1 reported, 2 sent, 2 head, 2 message, 2 message, 2 end, 2 reported, " +
			"3 sent, 3 head, 3 message, 3 end, 3 none": wiretest.WebSocket(codexSocket, true,
			create, server(completed("a")), create, server(completed("b")), server(`{}`)),
		"1 sent, 1 head, 1 message, 1 end, 1 partial": wiretest.WebSocket(codexSocket, true, create),
	} {
		var log []string
		g, n := newRig(), 0
		g.opts.Tee = func(r store.Record, _ *wire.Request) wire.Exchange { return loggingTee{r.ID, &log} }
		g.opts.Emit = func(r store.Record) { loggingTee{r.ID, &log}.note(string(r.Usage)) }
		s.Play(g.Conn(Source{NewID: func() string { n++; return fmt.Sprint(n) }}))
		if got := strings.Join(log, ", "); got != want {
			t.Errorf("got  %s\nwant %s", got, want)
		}
	}
}
