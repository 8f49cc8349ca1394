package recording

import (
	"bytes"
	"encoding/base64"
	"encoding/binary"
	"encoding/json"
	"fmt"
	"hash/crc32"
	"math/rand/v2"
	"net/url"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/hmeter/hmeter/internal/wire"
	"github.com/hmeter/hmeter/internal/wire/wiretest"
)

// A planter makes up secrets and the calls that carry them.
type planter struct {
	*rand.Rand
	secrets []string // the random part of each
}

// shapeless returns a secret that only its place gives away.
func (p *planter) shapeless() string {
	p.secrets = append(p.secrets, "7"+noise(p.Rand, alnum, 23+p.IntN(30)))
	return p.secrets[len(p.secrets)-1]
}

func (p *planter) key() string {
	prefix := pick(p, "sk-ant-api03-", "sk-ant-oat01-", "sk-proj-", "sk-", "AIzaSy", "gsk_", "xai-", "pplx-", "hf_", "ghp_", "ya29.", "eyJhbGci.eyJzdWIi.")
	p.secrets = append(p.secrets, noise(p.Rand, alnum, 36+p.IntN(60)))
	return prefix + p.secrets[len(p.secrets)-1]
}

func pick[T any](p *planter, choices ...T) T { return choices[p.IntN(len(choices))] }

// sentence has a secret among words that must survive.
func (p *planter) sentence(secret string) string {
	return "intact" + pick(p, " ", "\n", `"`, "=", " é ", "<", "\t", `\`) + secret + pick(p, " ", "\n", `"`, ">", ", ") + "done"
}

// quote writes a JSON string, at times with needless escapes.
func (p *planter) quote(s string) string {
	b, _ := json.Marshal(s)
	if p.IntN(4) == 0 {
		return strings.NewReplacer("-", `\u002d`, "_", `\u005F`).Replace(string(b))
	}
	return string(b)
}

// deltas spreads text over events.
func (p *planter) deltas(text, format string) (events [][]byte) {
	most := 1 + p.IntN(40)
	for rest := []rune(text); len(rest) > 0; {
		n := min(len(rest), 1+p.IntN(most))
		events, rest = append(events, fmt.Appendf(nil, format, p.quote(string(rest[:n])))), rest[n:]
	}
	return events
}

func awsEvent(payload []byte) []byte {
	const headers = "\x0d:message-type\x07\x00\x05event\x0b:event-type\x07\x00\x05chunk"
	b := binary.BigEndian.AppendUint32(nil, uint32(16+len(headers)+len(payload)))
	b = binary.BigEndian.AppendUint32(b, uint32(len(headers)))
	b = append(append(binary.BigEndian.AppendUint32(b, crc32.ChecksumIEEE(b)), headers...), payload...)
	return binary.BigEndian.AppendUint32(b, crc32.ChecksumIEEE(b))
}

func (p *planter) call() wiretest.Script {
	own := p.shapeless()
	c := wiretest.Call{
		Target: "/v1/" + p.key() + "/x?alt=sse&" + pick(p, "key", "api-key", "access_token", "X-Amz-Signature", "badge") + "=" + p.shapeless() + "&q=" + url.QueryEscape(p.sentence(p.key())),
		RequestHeader: header(
			pick(p, "authorization", "proxy-authorization", "x-api-key", "api-key", "x-goog-api-key", "x-amz-security-token", "helicone-auth"), pick(p, "", "Bearer ")+own,
			"cookie", "a=1; session="+p.shapeless(), "badge", p.shapeless(), "user-agent", "tool/1 "+p.key(), "referer", "https://u:"+p.shapeless()+"@h/?token="+p.shapeless(),
			"content-encoding", pick(p, "identity", "gzip", "zstd")),
		ResponseHeader: header("set-cookie", "s="+p.shapeless()+"; Path=/", "x-echo", own, "content-encoding", pick(p, "identity", "gzip", "br")),
	}
	arguments := fmt.Sprintf(`{"note":%s,"password":"%s","badge":"%s"}`, p.quote(p.sentence(p.key())), p.shapeless(), p.shapeless())
	c.RequestBody = fmt.Appendf(nil, `{"system":%s,"messages":[{"content":%s},{"arguments":%s},%s],"%s":1,"mcp":{"authorization_token":"%s"},"metadata":{"user":{"of":["%s"]}}}`,
		p.quote(p.sentence(own)), p.quote("cat .env\nMISTRAL_API_KEY="+p.shapeless()), p.quote(arguments), p.quote(p.sentence(p.key())), p.key(), p.shapeless(), p.shapeless())
	text := pick(p, p.sentence(p.key()), p.sentence(own), arguments)
	const anthropic = `{"type":"content_block_delta","index":0,"delta":{"type":"text_delta","text":%s}}`
	kind := "text/event-stream"
	switch p.IntN(9) {
	case 0:
		c.ResponseBody = p.deltas(text, "event: content_block_delta\ndata: "+anthropic+"\n\n")
	case 1:
		c.ResponseBody = p.deltas(text, `data: {"id":"c1","choices":[{"index":0,"delta":{"tool_calls":[{"index":0,"function":{"arguments":%s}}]}}]}`+"\r\n\r\n")
	case 2:
		kind, c.ResponseBody = "application/x-ndjson", p.deltas(text, `{"model":"m","message":{"role":"assistant","content":%s}}`+"\n")
	case 3:
		events := p.deltas(text, "{\n \"candidates\": [{\"content\": {\"parts\": [{\"text\": %s}]}}]\n}")
		kind, c.ResponseBody = "application/json", [][]byte{[]byte("["), bytes.Join(events, []byte(",\r\n")), []byte("]")}
	case 4:
		kind = "application/vnd.amazon.eventstream"
		for _, e := range p.deltas(text, anthropic) {
			c.ResponseBody = append(c.ResponseBody, awsEvent(fmt.Appendf(nil, `{"bytes":"%s","p":"abc"}`, base64.StdEncoding.EncodeToString(e))))
		}
	case 5:
		kind = "application/vnd.amazon.eventstream"
		for _, e := range p.deltas(text, `{"contentBlockIndex":0,"delta":{"text":%s},"p":"abc"}`) {
			c.ResponseBody = append(c.ResponseBody, awsEvent(e))
		}
	case 6:
		c.Target = "/v1/oauth/token"
		c.RequestBody = []byte(pick(p, "grant_type=authorization_code&code=", "grant_type=refresh_token&refresh_token=") + p.shapeless())
		kind, c.ResponseBody = "application/json", [][]byte{fmt.Appendf(nil, `{"token_type":"intact","access_token":"%s","other":"%s"}`, p.shapeless(), p.shapeless())}
	case 7:
		kind, c.Status, c.ResponseBody = "application/json", 401, [][]byte{fmt.Appendf(nil, `{"error":{"message":%s}}`, p.quote(text))}
	default:
		messages := []wiretest.Write{{From: wire.Client, Data: c.RequestBody}}
		for _, e := range p.deltas(text, `{"type":"response.output_text.delta","item_id":"m1","output_index":0,"delta":%s}`) {
			messages = append(messages, wiretest.Write{From: wire.Server, Data: e})
		}
		c.RequestHeader, c.ResponseHeader = c.RequestHeader[:5], c.ResponseHeader[:2]
		return wiretest.WebSocket(c, p.IntN(2) == 0, messages...)
	}
	c.ResponseHeader = append(c.ResponseHeader, header("content-type", kind)...)
	return pick(p, wiretest.HTTP1, wiretest.HTTP2)(c)
}

// spelled joins the pieces of text in a body's events, which must still be JSON.
func spelled(t *testing.T, m *Message) (text string) {
	var walk func(key string, v any)
	walk = func(key string, v any) {
		switch v := v.(type) {
		case map[string]any:
			for key, member := range v {
				walk(key, member)
			}
		case []any:
			for _, element := range v {
				walk(key, element)
			}
		case string:
			if !strings.Contains("type id model role p item_id", key) {
				text += v
			}
		}
	}
	for _, e := range m.Events() {
		var v any
		if err := json.Unmarshal(e.Data, &v); err != nil {
			t.Fatalf("%v in %s", err, e.Data)
		}
		walk("", v)
	}
	return text
}

func TestNoPlantedSecretReachesTheDisk(t *testing.T) {
	r := newRig(t, `mask = ["badge", "metadata.user"]`)
	defer func() { r.Close() }()
	p := &planter{Rand: rand.New(rand.NewPCG(7, 7))}
	const calls = 400
	for range calls {
		p.call().Split(p.Rand, 1+p.IntN(200)).Play(r)
	}
	if h := r.flush(); h != (Health{}) {
		t.Fatalf("health = %+v", h)
	}
	// Even a part of a secret counts.
	const part = 10
	parts := map[string]bool{}
	for _, s := range p.secrets {
		for i := range len(s) - part {
			parts[s[i:i+part]] = true
		}
	}
	search := func(where, text string) {
		for i := range max(0, len(text)-part) {
			if parts[text[i:i+part]] {
				t.Fatalf("%s holds a secret: %q", where, text[max(0, i-80):min(len(text), i+60)])
			}
		}
	}
	for n := range calls {
		c := r.load(n)
		for _, m := range []*Message{&c.Request, &c.Response} {
			search(fmt.Sprint("call ", n), fmt.Sprint(m.URL, m.Header, string(m.Body), spelled(t, m)))
		}
		if answer := spelled(t, &c.Response); !strings.Contains(answer, "intact") {
			t.Fatalf("call %d lost its words: %q", n, answer)
		}
	}
	files, _ := filepath.Glob(filepath.Join(r.paths.Private(), "*"))
	for _, name := range files {
		b, err := os.ReadFile(name)
		if err != nil {
			t.Fatal(err)
		}
		search(name, string(b))
	}
}
