package meter

import (
	"encoding/json"
	"errors"
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/google/go-cmp/cmp"

	"github.com/hmeter/hmeter/internal/usage/provider"
	"github.com/hmeter/hmeter/internal/wire"
	"github.com/hmeter/hmeter/internal/wire/wiretest"
	"github.com/hmeter/hmeter/store"
)

func (f fixture) one(t *testing.T) store.Record {
	t.Helper()
	records := f.records(t)
	if len(records) != 1 {
		t.Fatalf("%d records, want 1", len(records))
	}
	return records[0]
}

func TestRecord(t *testing.T) {
	call := fixture{
		url: messagesURL, request: askSonnet,
		sent: header("authorization", "Bearer sk-ant-oat01-made-up", "user-agent", "claude-cli/2.1", "x-claude-code-session-id", "s-1"),
		header: header("request-id", "req_1", "anthropic-ratelimit-unified-5h-utilization", "0.07", "anthropic-ratelimit-unified-5h-reset", "1780333200",
			"anthropic-ratelimit-unified-7d-utilization", "0.5", "anthropic-ratelimit-unified-overage-utilization", "NaN"),
		reply: []string{message(sonnet, `{"input_tokens":1000,"cache_read_input_tokens":1000,"output_tokens":100}`)},
	}.call()
	g, origin := newRig(), store.Origin{PID: 7, Project: "shop"}
	wiretest.HTTP1(call).Play(g.Conn(Source{Host: "api.anthropic.com", Via: store.ViaTap, Origin: func() store.Origin { return origin }}))
	got := g.take()[0]
	want := store.Record{
		Host: "api.anthropic.com", Method: "POST", Path: "/v1/messages", Status: 200, UserAgent: "claude-cli/2.1",
		Provider: "anthropic", Model: sonnet, Tokens: store.Tokens{Input: 1000, CacheRead: 1000, Output: 100},
		Usage: store.Reported, Cost: dollars("0.0048"), CacheSaved: *dollars("0.0027"), Billing: store.Plan,
		Detail: json.RawMessage(`{"in":1000,"cr":1000,"out":100}`), Origin: origin, Session: "s-1", RequestID: "req_1", Via: store.ViaTap,
		Key:    "353885e5", // printf %s sk-ant-oat01-made-up | sha256sum
		Quotas: []store.Quota{{Window: "5h", UsedPercent: 7, Resets: time.Unix(1780333200, 0).UTC()}, {Window: "7d", UsedPercent: 50}},
	}
	if diff := cmp.Diff(want, got, steady); diff != "" {
		t.Error(diff)
	}
	if got.ID == "" || !got.Time.Equal(wiretest.Start) || got.FirstByteMS < 1 || got.DurationMS <= got.FirstByteMS || got.Error != "" {
		t.Errorf("got %+v", got)
	}
}

func TestBilling(t *testing.T) {
	oauth, unified := header("authorization", "Bearer sk-ant-oat01-x"), "anthropic-ratelimit-unified-"
	for name, c := range map[string]struct {
		fixture
		want store.Billing
	}{
		"key":             {fixture{url: messagesURL, sent: header("x-api-key", "sk-ant-api03-x")}, store.API},
		"federated token": {fixture{url: messagesURL, sent: header("authorization", "Bearer x", "anthropic-beta", "oauth-2025-04-20")}, store.API},
		"plan token":      {fixture{url: messagesURL, sent: oauth}, store.Plan},
		"plan headers":    {fixture{url: messagesURL, header: header(unified+"status", "allowed")}, store.Plan},
		"API headers win": {fixture{url: messagesURL, sent: oauth, header: header("anthropic-ratelimit-tokens-limit", "1")}, store.API},
		"extra usage":     {fixture{url: messagesURL, sent: oauth, header: header(unified+"status", "allowed", unified+"overage-in-use", "true")}, store.API},
		"Codex":           {fixture{url: "chatgpt.com/backend-api/codex/responses"}, store.Plan},
		"OpenAI":          {fixture{url: responsesURL}, store.API},
		"Code Assist":     {fixture{url: "daily-cloudcode-pa.googleapis.com/v1internal:generateContent"}, store.Plan},
		"Vertex":          {fixture{url: vertexURL + "m:generateContent", sent: header("authorization", "Bearer ya29.x")}, store.API},
	} {
		if got := c.one(t).Billing; got != c.want {
			t.Errorf("%s: billing %s, want %s", name, got, c.want)
		}
	}
}

func TestCodexQuotaHeaders(t *testing.T) {
	call := fixture{url: "chatgpt.com/backend-api/codex/responses", header: header(
		"x-codex-primary-used-percent", "12.5", "x-codex-primary-window-minutes", "300", "x-codex-primary-reset-after-seconds", "600",
		"x-codex-secondary-used-percent", "0", "x-codex-secondary-window-minutes", "0")}.call()
	want := []store.Quota{{Window: "5h", UsedPercent: 12.5, Resets: wiretest.Start.Add(10 * time.Minute)}}
	if diff := cmp.Diff(want, newRig().play(call.Host, wiretest.HTTP1(call))[0].Quotas); diff != "" {
		t.Error(diff)
	}
}

func TestSessionFromBody(t *testing.T) {
	const id = "0b8f6a52-3c1d-4e7a-9f20-5d6c7b8a9e01"
	for _, c := range []struct{ url, request, want string }{
		{messagesURL, `{"metadata":{"user_id":"{\"device_id\":\"d\",\"session_id\":\"` + id + `\"}"}}`, id},
		{messagesURL, `{"metadata":{"user_id":"user_ab_account_cd_session_` + id + `"}}`, id},
		{messagesURL, `{"metadata":{"user_id":"ann@example.com"}}`, ""},
		{responsesURL, `{"client_metadata":{"session_id":"s"},"prompt_cache_key":"` + id + `"}`, "s"},
		{responsesURL, `{"prompt_cache_key":"` + id + `"}`, id},
		{responsesURL, `{"prompt_cache_key":"a question about my health"}`, ""},
		{"cloudcode-pa.googleapis.com/v1internal:generateContent", `{"request":{"session_id":"s"}}`, "s"},
	} {
		if got := (fixture{url: c.url, request: c.request}).one(t).Session; got != c.want {
			t.Errorf("%s: session %q, want %q", c.request, got, c.want)
		}
	}
}

func TestOneKeyHasOneFingerprint(t *testing.T) {
	const key = "AKIAMADEUP"
	for _, f := range []fixture{
		{url: chatURL, sent: header("authorization", "Bearer "+key)},
		{url: chatURL, sent: header("api-key", key)},
		{url: geminiURL + "generateContent?alt=sse&key=" + key},
		{url: chatURL, sent: header("sec-websocket-protocol", "realtime, openai-insecure-api-key."+key+", other")},
		{url: chatURL, sent: header("authorization", "AWS4-HMAC-SHA256 Credential="+key+"/20260601/us-east-1/bedrock/aws4_request, Signature=abc")},
	} {
		if got, want := f.one(t).Key, secret(key).fingerprint(); got != want {
			t.Errorf("%s %v: key %q, want %q", f.url, f.sent, got, want)
		}
	}
	if got := (fixture{url: chatURL}).one(t).Key; got != "" {
		t.Errorf("key %q without a credential", got)
	}
}

func TestNothingSecretIsKept(t *testing.T) {
	const own = "PRIVATE-of-no-known-shape"
	key, long := "sk-proj-PRIVATE"+strings.Repeat("x1", 20), strings.Repeat("é-", 2000)+"PRIVATE"
	for _, f := range []fixture{
		{url: geminiURL + "generateContent?key=PRIVATE"},
		{url: geminiURL + "generateContent&key=PRIVATE"},
		{url: geminiURL + "generateContent%3Fkey%3DPRIVATE"},
		{url: "llm.example.com/" + key + "/v1/messages"},
		{url: "llm.example.com/PRIVATE" + strings.Repeat("a1", 16) + "/v1/messages"},
		{url: "generativelanguage.googleapis.com/v1/models/AIzaPRIVATE" + strings.Repeat("0a", 14) + ":generateContent"},
		{url: "llm.example.com/" + own + "/v1/messages", sent: header("x-api-key", own, "user-agent", "app "+own, "session-id", own), request: `{"model":"` + own + `"}`},
		{url: chatURL, sent: header("user-agent", "app ("+key+")", "session-id", key), request: `{"model":"` + key + `"}`},
		{url: chatURL, request: `{"model":"Tell me all about PRIVATE"}`},
		{url: chatURL, request: `{"messages":[{"content":"PRIVATE"}]}`, frame: sse, reply: []string{says("m", "PRIVATE"), "[DONE]"}},
		{url: chatURL, status: 401, reply: []string{`{"error":{"message":"Incorrect key PRIVATE"}}`}},
		{url: chatURL, frame: sse, reply: []string{`{"error":{"message":"PRIVATE"}}`}},
		{url: chatURL + "/" + long, sent: header("user-agent", long, "session-id", long), header: header("request-id", long),
			reply: []string{chunk(long, `"service_tier":"`+long+`"`)}},
	} {
		if line, _ := json.Marshal(f.one(t)); strings.Contains(strings.ToUpper(string(line)), "PRIVATE") || len(line) > 2500 {
			t.Errorf("%.80s: the record is %s", f.url, line)
		}
	}
	if path, _ := splitTarget("http://ann:PRIVATE@llm.example.com/v1/messages#PRIVATE"); path != "/v1/messages" {
		t.Errorf("the path of an absolute target is %q", path)
	}
}

func TestOrdinaryNamesAreNotMasked(t *testing.T) {
	for _, path := range []string{
		"/v1/responses/resp_047f9036fb333784006a5fe9db456c819095d041b89bf6629e", "/v1/models/pplx-embed-v1-0.6b",
		"/model/arn%3Aaws%3Abedrock%3Aus-east-1%3A111122223333%3Ainference-profile%2Fus.amazon.nova-pro-v1%3A0/converse",
		"/api/organizations/0b8f6a52-3c1d-4e7a-9f20-5d6c7b8a9e01/ollama",
	} {
		if got := secret("ollama").cleanPath(path); got != path {
			t.Errorf("%s became %s", path, got)
		}
	}
}

func TestBatchResults(t *testing.T) {
	ok := func(id string) string {
		return `{"custom_id":"c","result":{"type":"succeeded","message":{"id":"` + id + `","model":"` + sonnet + `","usage":{"input_tokens":1000,"output_tokens":100}}}}`
	}
	anthropic := fixture{
		url: "GET api.anthropic.com/v1/messages/batches/msgbatch_1/results", frame: ndjson,
		reply: []string{ok("a"), `{"custom_id":"e","result":{"type":"errored","error":{}}}`, `{"custom_id":"x","result":{]`, ok("b")},
		model: sonnet, usage: usage{Input: 1000, Output: 100, Tier: "batch"}, cost: "0.00225",
	}
	line := func(id string) string {
		return `{"id":"` + id + `","response":{"status_code":200,"body":` + chunk("gpt-4o", `"service_tier":"default","usage":{"prompt_tokens":1000,"completion_tokens":100}`) + `},"error":null}`
	}
	openai := fixture{
		url: "GET api.openai.com/v1/files/file-1/content", frame: ndjson,
		reply: []string{line("a"), `{"id":"e","response":{"status_code":400,"body":{"error":{"message":"No"}}}}`, line("b")},
		model: "gpt-4o", usage: usage{Input: 1000, Output: 100, Tier: "batch"}, cost: "0.00175",
	}
	for name, f := range map[string]fixture{"anthropic": anthropic, "openai": openai} {
		records := f.records(t)
		if len(records) < 2 || records[0].ID == records[1].ID {
			t.Fatalf("%s: records %+v", name, records)
		}
		for i, id := range []string{"a", "b"} {
			f.response = name + ":" + id
			f.check(t, records[i])
		}
		// The line that could not be read may have held usage.
		if rest := records[2:]; name == "anthropic" && (len(rest) != 1 || rest[0].Usage != store.Missing) || name == "openai" && len(rest) > 0 {
			t.Errorf("%s: further records %+v", name, rest)
		}
	}
}

func TestBatchResultsWithoutIDs(t *testing.T) {
	line := `{"custom_id":"c","response":{"status_code":200,"body":{"model":"voyage-3.5","data":[],"usage":{"total_tokens":1000}}},"error":null}`
	f := fixture{
		url: "GET api.voyageai.com/v1/files/file-1/content", frame: ndjson, reply: []string{line, line},
		model: "voyage-3.5", usage: usage{Input: 1000, Tier: "batch"}, cost: "0.0000402",
	}
	records := f.records(t)
	if len(records) != 2 {
		t.Fatalf("%d records, want 2", len(records))
	}
	for i, id := range []string{"voyage:file-1#1", "voyage:file-1#2"} {
		f.response = id
		f.check(t, records[i])
	}
}

func TestAContainerIsBilledOnce(t *testing.T) {
	call := fixture{url: responsesURL, reply: []string{response("r", `"output":[{"type":"code_interpreter_call","container_id":"c"}],`+responseUsage)}}.call()
	records := newRig().play(call.Host, wiretest.HTTP1(call, call))
	if fee := *records[0].Cost - *records[1].Cost; fee != *dollars("0.03") {
		t.Errorf("the first use cost %s more than the second", fee)
	}
}

func TestSnapshotsAndIdle(t *testing.T) {
	g := newRig()
	conn := g.Conn(sourceOf("api.anthropic.com"))
	begin := func(method, target string) wire.Exchange {
		return conn.Begin(&wire.Request{Time: wiretest.Start, Method: method, Target: target})
	}
	side, x := begin("GET", "/v1/models"), begin("POST", "/v1/messages")
	x.RequestBody([]byte(askSonnet))
	x.RequestEnd()
	later := wiretest.Start.Add(time.Second)
	waiting := conn.Snapshots(later)
	if len(waiting) != 1 || !waiting[0].InFlight || waiting[0].DurationMS != 1000 {
		t.Fatalf("snapshots %+v", waiting)
	}
	fixture{state: store.Partial, model: "claude-sonnet-4-5"}.check(t, waiting[0])

	x.Response(&wire.Response{Time: later, Status: 200})
	x.ResponseBody(sse([]string{messageStart(`{"input_tokens":1000,"output_tokens":1}`)})[0])
	fixture{state: store.Partial, model: sonnet, usage: usage{Input: 1000, Output: 1}, cost: "0.003015"}.check(t, conn.Snapshots(later)[0])

	x.ResponseBody(sse([]string{messageDelta(`{"output_tokens":9}`)})[0])
	x.End(later, nil)
	if final := g.take()[0]; final.ID != waiting[0].ID || final.InFlight || final.Output != 9 || conn.Idle() {
		t.Errorf("idle %t after %+v", conn.Idle(), final)
	}
	side.End(later, nil)
	if !conn.Idle() || conn.Snapshots(later) != nil {
		t.Error("the connection is still busy")
	}
}

func TestASocketIsIdleBetweenResponses(t *testing.T) {
	conn := newRig().Conn(sourceOf("chatgpt.com"))
	x := conn.Begin(&wire.Request{Method: "GET", Target: codexSocket.Target, WebSocket: true})
	x.Response(&wire.Response{Status: 101})
	for i, step := range []wiretest.Write{server(`{}`), create, server(created("a")), server(completed("a"))} {
		x.Message(step.From, wiretest.Start, step.Data, true)
		if busy := i == 1 || i == 2; conn.Idle() == busy || (conn.Snapshots(wiretest.Start) != nil) != busy {
			t.Errorf("step %d: idle %t, snapshots %v", i, conn.Idle(), conn.Snapshots(wiretest.Start))
		}
	}
}

func TestEndings(t *testing.T) {
	for _, c := range []struct {
		sent  bool
		reply string
		err   error
		want  store.Usage
	}{
		{true, "", wire.ErrCancelled, store.Partial},
		{false, "", wire.ErrCancelled, store.None},
		{false, "", errors.Join(wire.ErrCut, ErrUnread), store.Missing},
		{true, "", wire.ErrRefused, store.None},
		{true, "", wire.ErrMalformed, store.Missing},
		{true, `{"usage":`, wire.ErrCut, store.Missing},
		{true, "data: " + textDelta + "\n\n", wire.ErrLimit, store.Missing},
		{false, message(sonnet, `{"input_tokens":1}`), wire.ErrRequestBody, store.Reported},
	} {
		g := newRig()
		x := g.Conn(sourceOf("api.anthropic.com")).Begin(&wire.Request{Method: "POST", Target: "/v1/messages"})
		if c.sent {
			x.RequestEnd()
		}
		if c.reply != "" {
			x.Response(&wire.Response{Status: 200})
			x.ResponseBody([]byte(c.reply))
		}
		x.End(time.Time{}, c.err)
		if got := g.take()[0]; got.Usage != c.want || c.want != store.Reported && (got.Error != c.err.Error() || got.Cost != nil) {
			t.Errorf("%v after %q: %s (%s), want %s", c.err, c.reply, got.Usage, got.Error, c.want)
		}
	}
}

func TestWhichHostACallIsFor(t *testing.T) {
	for _, c := range []struct {
		src             Source
		authority, want string
	}{
		{Source{Host: "api.openai.com"}, "EU.api.openai.com:443", "openai eu.api.openai.com"},
		{Source{Host: "127.0.0.1", Port: 11434}, "box.example.com:11434", "ollama 127.0.0.1"},
		{Source{}, "example.com", ""},
		{Source{Provider: provider.Custom}, "example.com", "custom example.com"},
	} {
		got := ""
		for _, r := range func() []store.Record {
			g := newRig()
			wiretest.HTTP1(wiretest.Call{Host: c.authority}).Play(g.Conn(c.src))
			return g.take()
		}() {
			got += r.Provider + " " + r.Host
		}
		if got != c.want {
			t.Errorf("%s: got %q, want %q", c.authority, got, c.want)
		}
	}
}

func TestTroubleIsPassedOn(t *testing.T) {
	var unreadable error
	challenged := false
	src := Source{Host: "chatgpt.com", Unreadable: func(err error) { unreadable = err }, Challenged: func() { challenged = true }}
	wiretest.HTTP1(wiretest.Call{Status: 403, ResponseHeader: header("cf-mitigated", "challenge")}).Play(newRig().Conn(src))
	wiretest.Script{client("\x00\x01 not HTTP\r\n\r\n")}.Play(newRig().Conn(src))
	if !challenged || !errors.Is(unreadable, wire.ErrProtocol) {
		t.Errorf("challenged %t, unreadable %v", challenged, unreadable)
	}
}

// Each " word" is one token.
func estimated(words int) wiretest.Call {
	text := strings.Repeat(" word", words)
	return fixture{
		url: chatURL, request: fmt.Sprintf(`{"messages":[{"role":"user","content":%q}]}`, text),
		frame: sse, reply: []string{says("gpt-4o", text), "[DONE]"},
	}.call()
}

func TestLongTextsAreExtrapolated(t *testing.T) {
	const words = 400_000
	r := newRig().play("api.openai.com", wiretest.HTTP1(estimated(words)))[0]
	if near := func(n int64) bool { return n > words*0.999 && n < words*1.001 }; r.Usage != store.Estimated || !near(r.Input) || !near(r.Output) {
		t.Errorf("%s %+v, want about %d each way", r.Usage, r.Tokens, words)
	}
}

func TestABacklogOfEstimatesLosesNone(t *testing.T) {
	g, release := newRig(), make(chan struct{})
	first, emit := make(chan struct{}), g.opts.Emit
	g.opts.Emit = func(r store.Record) {
		if r.ID == "first" {
			close(first)
			<-release
		}
		emit(r)
	}
	script := wiretest.HTTP1(estimated(100))
	script.Play(g.Conn(Source{NewID: func() string { return "first" }}))
	<-first
	for range maxQueue + 10 {
		script.Play(g.Conn(Source{}))
	}
	close(release)
	outputs := make(map[int64]int)
	for _, r := range g.take() {
		outputs[r.Output]++
	}
	// Those that found the queue full were taken to have four bytes a token.
	if diff := cmp.Diff(map[int64]int{100: maxQueue + 1, 125: 10}, outputs); diff != "" {
		t.Error(diff)
	}
}
