package mask

import (
	"bytes"
	"encoding/json"
	"fmt"
	"math/rand/v2"
	"regexp"
	"strings"
	"testing"

	"github.com/hmeter/hmeter/internal/wire"
)

const random = "Zq3xW8vB2nM5kL7pR4tY6uH9jD1fG0sAeC3iO8wX2bN5mK7q"

// stars makes a run of asterisks one, so that tests need not count.
func stars(s string) string { return regexp.MustCompile(`\*+`).ReplaceAllString(s, "*") }

func TestShapes(t *testing.T) {
	for text, want := range map[string]string{
		"use sk-ant-api03-" + random + ".":          "use *.",
		"xxsk-proj-" + random + " glued":            "xx* glued",
		`a\nsk-` + random + `\n`:                    `a\n*\n`,
		`\u003csk-` + random + `\u003e`:             `\u003c*\u003e`,
		"sk-abcdefghijklmnopqrstuvwx":               "*",
		"k=AIza" + random[:35] + "&":                "k=*&",
		"AKIA" + strings.ToUpper(random[:16]):       "*",
		"eyJhbGciOi.eyJzdWIiOiIx." + random:         "*",
		"MISTRAL_API_KEY=" + random[:32]:            "MISTRAL_API_KEY=*",
		`x\nSIGNING_KEY = '` + random + `'`:         `x\nSIGNING_KEY = '*'`,
		`\"token\": \"` + random + `\"`:             `\"token\": \"*\"`,
		"-H 'Authorization: Bearer " + random + "'": "-H 'Authorization: Bearer *'",
		"postgres://app:hunter2@db:5432/x":          "postgres://app:*@db:5432/x",
		`"-----BEGIN RSA PRIVATE KEY-----\n` + random + `\nAB==\n-----END RSA PRIVATE KEY-----\nthen"`: `"-----BEGIN RSA PRIVATE KEY-----*-----END RSA PRIVATE KEY-----\nthen"`,
	} {
		if got := stars(Text(text)); got != want {
			t.Errorf("%s\n got %s\nwant %s", text, got, want)
		}
	}
}

func TestOrdinaryTextIsKept(t *testing.T) {
	for _, text := range []string{
		"task-2026-01-01-meeting-notes.md", "sk-learn-pipeline-example", "api_key = settings.anthropic_api_key",
		"/model/us.anthropic.claude-sonnet-4-5-20250929-v1:0/invoke", "toolu_01" + random[:22], "https://example.com:8443/a@b",
		"prompt_cache_key: 0199a213-81c0-7800-8aa1-bbab2a035a53", "eyJ0eXBlIjoibWVzc2FnZV9zdGFydCJ9",
		strings.Repeat(random, 6) + "/AIza" + strings.Repeat(random, 6), "a basic understanding_of_everything",
		"insert_all_the_records_into_the_table_before_anything_else",
	} {
		if got := Text(text); got != text {
			t.Errorf("%s became %s", text, got)
		}
	}
}

func TestURLAndHeaders(t *testing.T) {
	h := wire.Header{
		{Name: "authorization", Value: "Bearer plain-key-1"}, {Name: "x-goog-api-key", Value: "k"}, {Name: "cookie", Value: "a=b"},
		{Name: "x-amz-security-token", Value: "t"}, {Name: "x-tenant", Value: "acme"}, {Name: "x-echo", Value: "was plain-key-1"},
		{Name: "location", Value: "https://h/cb?code=abc&lang=en#access_token=x"},
		{Name: "sec-websocket-protocol", Value: "realtime, openai-insecure-api-key.abc"},
		{Name: "x-amzn-bedrock-input-token-count", Value: "12"}, {Name: "x-ratelimit-reset-tokens", Value: "6m0s"},
	}
	target := "/v1/x?alt=sse&KEY=short&X-Amz-Signature=ab&q=sk%2Dant%2D" + random + "&flag&e="
	c := NewCall([]string{"X-Tenant"}, target, h)
	if got, want := stars(c.URL(target)), "/v1/x?alt=sse&KEY=*&X-Amz-Signature=*&q=*&flag&e="; got != want {
		t.Errorf("got %s, want %s", got, want)
	}
	var values []string
	for _, f := range c.Header(h) {
		values = append(values, stars(f.Value))
	}
	if got, want := strings.Join(values, "|"), "Bearer *|*|*|*|*|was *|https://h/cb?code=*&lang=en#access_token=*|*|12|6m0s"; got != want {
		t.Errorf("got %s, want %s", got, want)
	}
	if h[0].Value != "Bearer plain-key-1" {
		t.Error("the caller's header was changed")
	}
}

func TestBodies(t *testing.T) {
	for name, c := range map[string]struct{ target, kind, body, want string }{
		"credential fields": {"/", "", `{"mcp":[{"authorization_token":"a\"b"}],"Password" : "p","max_tokens":5,"password_hint":"h"}`,
			`{"mcp":[{"authorization_token":"*"}],"Password" : "*","max_tokens":5,"password_hint":"h"}`},
		"schema is kept": {"/", "", `{"properties":{"api_key":{"type":"string"}},"required":["api_key"]}`, `{"properties":{"api_key":{"type":"string"}},"required":["api_key"]}`},
		"configured": {"/", "", `{"metadata":[{"user_id":"u"}],"user_id":"kept","a":{"SSN":{"x":[1,"}"]},"ssn":7},"ssn":123}`,
			`{"metadata":[{"user_id":"*"}],"user_id":"kept","a":{"SSN":"*","ssn":0},"ssn":"*"}`},
		"in arguments":    {"/", "", `{"arguments":"{\"ssn\":\"1\",\"password\":\"p\",\"city\":\"Oslo\"}"}`, `{"arguments":"{\"ssn\":\"*\",\"password\":\"*\",\"city\":\"Oslo\"}"}`},
		"escaped key":     {"/", "", `{"text":"é \u00e9 sk\u002dant\u002d` + random + ` end"}`, `{"text":"é \u00e9 * end"}`},
		"OAuth in JSON":   {"/v1/oauth/token", "", `{"code":"c","grant_type":"x","state":"s","expires_in":5}`, `{"code":"*","grant_type":"x","state":"*","expires_in":5}`},
		"OAuth in a form": {"/login", "application/x-www-form-urlencoded", `code=c&grant_type=x&other=o`, `code=*&grant_type=x&other=*`},
		"multipart": {"/", "multipart/form-data", "--b\r\nContent-Disposition: form-data; name=\"api_key\"\r\n\r\nk\r\n--b\r\nContent-Disposition: form-data; name=\"model\"\r\n\r\nm\r\n--b--",
			"--b\r\nContent-Disposition: form-data; name=\"api_key\"\r\n\r\n*\r\n--b\r\nContent-Disposition: form-data; name=\"model\"\r\n\r\nm\r\n--b--"},
		"the call's own key": {"/?key=no-shape-123", "", `Incorrect key: no-shape-123.`, `Incorrect key: *.`},
		"cut short":          {"/", "", `{"refresh_token":"abc`, `{"refresh_token":"*`},
	} {
		for _, mask := range []func(*Call, string, []byte){(*Call).Request, (*Call).Response} {
			body := []byte(c.body)
			mask(NewCall([]string{"metadata.user_id", "ssn"}, c.target, nil), c.kind, body)
			if got := stars(string(body)); got != c.want {
				t.Errorf("%s:\n got %s\nwant %s", name, got, c.want)
			}
		}
	}
}

func TestKeySplitOverEvents(t *testing.T) {
	const text = "it is sk-ant-api03-" + random + " you see"
	for name, event := range map[string]string{
		"anthropic":   "event: content_block_delta\ndata: {\"type\":\"content_block_delta\",\"index\":0,\"delta\":{\"type\":\"text_delta\",\"text\":\"%s\"}}\n\n",
		"two choices": "data: {\"choices\":[{\"delta\":{\"content\":\"%s\"},\"index\":0}]}\n\ndata: {\"choices\":[{\"delta\":{\"content\":\" no \"},\"index\":1}]}\n\n",
		"ndjson":      "{\"model\":\"m\",\"response\":\"%s\"}\n",
		"plain":       "data: %s\r\n\r\n",
	} {
		for size := 1; size < len(text); size += 3 {
			var body, want []byte
			masked := Text(text)
			for i := 0; i < len(text); i += size {
				end := min(i+size, len(text))
				body, want = fmt.Appendf(body, event, text[i:end]), fmt.Appendf(want, event, masked[i:end])
			}
			NewCall(nil, "/", nil).Response("text/event-stream", body)
			if !bytes.Equal(body, want) {
				t.Fatalf("%s in pieces of %d:\n%s", name, size, body)
			}
		}
	}
}

func FuzzBody(f *testing.F) {
	f.Add(`{"ssn":[1,2],"a":"{\"password\":\"x\"}","b":"\u0073k-ant-` + random + `"}`)
	f.Add("data: {\"index\":1,\"text\":\"a://b:c@d PRIVATE KEY-----" + random + "\"}\n\ndata: x\n")
	f.Add("\x00\x00\x00\x20\x00\x00\x00\x00abcd{\"bytes\":\"e30=\"}abcd")
	for _, template := range sdkFields {
		body, _ := plant(template)
		f.Add(spellings["needless escapes"](body))
	}
	f.Fuzz(func(t *testing.T, text string) {
		for _, kind := range []string{"application/json", "application/vnd.amazon.eventstream", "multipart/form-data", "x-www-form-urlencoded"} {
			c := NewCall([]string{"ssn"}, text, wire.Header{{Name: "cookie", Value: text}})
			c.Request(kind, []byte(text))
			c.Response(kind, []byte(text))
		}
		for _, mask := range []func(*Call, string, []byte){(*Call).Request, (*Call).Response} {
			body := []byte(text)
			mask(NewCall([]string{"ssn"}, "/", nil), "", body)
			if json.Valid([]byte(text)) && !json.Valid(body) {
				t.Errorf("%s is no longer JSON: %s", text, body)
			}
		}
	})
}

func BenchmarkMask(b *testing.B) {
	r := rand.New(rand.NewPCG(1, 1))
	words := strings.Fields(`the of func return err != nil \n\t \"name\" internal/wire/websocket.go c.handler.Unreadable(err) request`)
	var prompt, stream []byte
	for len(prompt) < 100_000 {
		prompt = append(append(prompt, words[r.IntN(len(words))]...), ' ')
	}
	for range 200 {
		stream = fmt.Appendf(stream, "event: content_block_delta\ndata: {\"type\":\"content_block_delta\",\"index\":0,\"delta\":{\"type\":\"text_delta\",\"text\":\"%s \"}}\n\n", words[r.IntN(len(words))])
	}
	prompt = fmt.Appendf(nil, `{"messages":[{"content":"%s"}]}`, prompt)
	c := NewCall(nil, "/", wire.Header{{Name: "x-api-key", Value: "sk-ant-" + random}})
	b.Run("request", func(b *testing.B) {
		b.SetBytes(int64(len(prompt)))
		for b.Loop() {
			c.Request("application/json", prompt)
		}
	})
	b.Run("stream", func(b *testing.B) {
		b.SetBytes(int64(len(stream)))
		for b.Loop() {
			c.Response("text/event-stream", stream)
		}
	})
}
