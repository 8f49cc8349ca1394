package mask

import (
	"bytes"
	"encoding/json"
	"fmt"
	"net/url"
	"regexp"
	"strings"
	"testing"

	"github.com/hmeter/hmeter/internal/wire"
)

// sdkFields has the fields that can hold a credential, from the types of @anthropic-ai/sdk 1.23,
// openai 6.49, @google/genai 2.32, @google-cloud/aiplatform 6.11, @azure/openai 2.0,
// @azure/ai-projects 2.2, @azure/ai-agents 1.1, @azure/ai-voicelive 1.1, @ai-sdk/xai 3.0, and
// xAI's protos and manual. To renew it, search both the names and the comments of their fields.
//
// $W is a weak credential that only its place gives away, and $R a random one.
var sdkFields = map[string]string{
	"anthropic MCP server":      `{"mcp_servers":[{"type":"url","url":"https://h.example/$R/sse?u=$W","authorization_token":"$W"}]}`,
	"anthropic repository":      `{"resources":[{"type":"github_repository","authorization_token":"$W"}]}`,
	"anthropic vault variable":  `{"auth":{"type":"environment_variable","secret_name":"X","secret_value":"$W"}}`,
	"anthropic vault bearer":    `{"auth":{"token":"$W","type":"static_bearer","mcp_server_url":"https://h.example/mcp?u=$W"}}`,
	"anthropic vault OAuth":     `{"auth":{"access_token":"$W","refresh":{"client_id":"c","refresh_token":"$W","token_endpoint_auth":{"client_secret":"$W"}}}}`,
	"anthropic work":            `{"data":[{"secret":"$W"},{"sessions_token":"$W"}]}`,
	"anthropic tunnel":          `{"id":"t","tunnel_token":"$W","type":"tunnel_token"}`,
	"anthropic webhook":         `{"url":"https://h.example/hooks/$R","signing_secret":"$W"}`,
	"anthropic telemetry":       `{"endpoint_url":"https://h.example/$R","headers":{"dd-team":"$W"}}`,
	"anthropic fallback credit": `{"stop_details":{"fallback_credit_token":"$R"},"fallback_credit_token":{"token":"$R"}}`,
	"anthropic elicitation":     `{"request":{"url":"https://h.example/authorize?request_uri=$(urn%3A$R)"}}`,

	"openai MCP tool":        `{"tools":[{"type":"mcp","server_url":"https://u:$W@h.example/s/$R/mcp?k=$W","authorization":"$W","headers":{"x-team":"$W","Accept":"text/plain"}}]}`,
	"openai realtime MCP":    `{"type":"session.update","session":{"tools":[{"headers":{"name":"$W"}}]}}`,
	"openai domain secret":   `{"network_policy":{"domain_secrets":[{"value":"$W","domain":"h.example","name":"N"}]}}`,
	"openai shell":           `{"item":{"action":{"command":["ls"],"env":{"DB":"$W"}}}}`,
	"openai session secret":  `{"client_secret":{"expires_at":1790000000,"value":"$W"}}`,
	"openai client secret":   `{"value":"$W","expires_at":1790000000,"session":{"instructions":"be brief"}}`,
	"openai ChatKit":         `{"client_secret":"$W"}`,
	"openai admin key":       `{"value":"$W","name":"ci","object":"organization.admin_api_key"}`,
	"openai service account": `{"api_key":{"id":"key_1","name":"ci","value":"$W"}}`,
	"openai SIP":             `{"data":{"sip_headers":[{"name":"X-Pin","value":"$W"}]}}`,
	"openai token exchange":  `{"subject_token":"$W","access_token":"$W"}`,
	"openai WebRTC":          `{"sdp":"v=0\r\na=ice-pwd:$R\r\n"}`,
	"openai signed file":     `{"input":[{"content":[{"file_url":"https://h.example/a.pdf?X-Amz-Credential=$W&X-Amz-Signature=$W&v=2"}]}]}`,

	"google API key":       `{"authConfig":{"apiKey":"$W","apiKeyConfig":{"name":"k","apiKeyString":"$W"}},"apiAuth":{"apiKeyConfig":{"apiKeyString":"$W"}}}`,
	"google OAuth":         `{"runtimeAuthConfig":{"oauthConfig":{"accessToken":"$W"},"oidcConfig":{"idToken":"$W"},"httpBasicAuthConfig":{"credentialSecret":"$W"}}}`,
	"google search":        `{"tools":[{"exaAiSearch":{"apiKey":"$W"}},{"parallel_ai_search_config":{"api_key":"$W"}}]}`,
	"google MCP server":    `{"tools":[{"mcpServers":[{"streamableHttpTransport":{"url":"https://h.example/?u=$W","headers":{"team":"$W"}}}]}]}`,
	"google allowlist":     `{"allowlist":[{"domain":"h.example","transform":[{"team":"$W"}]},{"transform":{"team":"$W"}}]}`,
	"google sandbox":       `{"environment":{"env":{"A":{"value":"$W"},"B":"$W"}}}`,
	"google variable":      `{"value":"$W","type":"environment_variable"}`,
	"google bearer":        `{"header_name":"X-Team","token":"$W","type":"bearer_token"}`,
	"google OAuth client":  `{"type":"oauth2","client_secret":"$W","refresh_token":"$W","token_url":"https://h.example/t?u=$W"}`,
	"google webhook":       `{"uri":"https://h.example/$R","new_signing_secret":"$W","secret":"$W"}`,
	"google webhook call":  `{"webhook_config":{"uris":["https://h.example/$R"]}}`,
	"google live token":    `{"name":"$(auth_tokens/$R)"}`,
	"google resumption":    `{"setup":{"sessionResumption":{"handle":"$W"}},"sessionResumptionUpdate":{"newHandle":"$W"}}`,
	"google voice":         `{"key":"$(voicekey_$R)"}`,
	"google maps":          `{"googleMapsWidgetContextToken":"$R"}`,
	"vertex container":     `{"containerSpec":{"env":[{"name":"DB","value":"$W"}],"healthProbe":{"httpGet":{"httpHeaders":[{"name":"A","value":"$W"}]}}}}`,
	"vertex Hugging Face":  `{"huggingFaceAccessToken":"$W","hugging_face_token":"$W"}`,
	"vertex agent":         `{"actions":{"requestedAuthConfigs":{"call":{"raw":{"code":"$W"}}}}}`,
	"vertex signed object": `{"deploy":{"publicArtifactUri":"https://h.example/m?X-Goog-Signature=$W"}}`,

	"azure search key":     `{"data_sources":[{"parameters":{"authentication":{"key":"$W","type":"api_key"}}}]}`,
	"azure Cosmos DB":      `{"authentication":{"type":"connection_string","connection_string":"$W"}}`,
	"azure Elasticsearch":  `{"authentication":{"key":"$W","key_id":"$W","encoded_api_key":"$W"}}`,
	"azure MongoDB":        `{"authentication":{"username":"u","password":"$W"}}`,
	"azure embedding":      `{"embedding_dependency":{"endpoint":"https://h.example/e?api-version=1&u=$W","authentication":{"access_token":"$W"}},"embedding_key":"$R"}`,
	"azure connection":     `{"value":[{"credentials":{"type":"ApiKey","key":"$W"}},{"credentials":{"SAS":"$W"}},{"credentials":{"mine":"$W"}}]}`,
	"azure blob":           `{"blobReference":{"credential":{"type":"SAS","sasUri":"$(https://h.example/c?sig=$W)"}}}`,
	"azure hosted agent":   `{"definition":{"environment_variables":{"DB":"$W"}}}`,
	"azure telemetry":      `{"auth":{"header_name":"h","secret_key":"$W"}}`,
	"azure run's MCP":      `{"tool_resources":{"mcp":[{"headers":{"team":"$W"}}]},"tool_approvals":[{"headers":{"team":"$W"}}]}`,
	"azure avatar":         `{"avatar":{"ice_servers":[{"username":"u","credential":"$W"}]},"client_sdp":"$W","server_sdp":"$W"}`,
	"xai MCP tool":         `{"tools":[{"mcp":{"authorization":"$W","extra_headers":{"team":"$W"}}}]}`,
	"xai client secret":    `{"value":"$W","expires_at":1790000000}`,
	"xai management key":   `{"apiKey":"$W","apiKeyId":"k"}`,
	"xai upload":           `{"output":{"upload_url":"https://h.example/v?s=$W"}}`,
	"any header list":      `{"headers":[["a","$W"],{"x-b":"$W"},"C: $W"],"responseHeaders":{"d":["$W","$W"]}}`,
	"any named value":      `{"settings":[{"name":"DB_PASSWORD","value":"$W"},{"value":"$W","key":"MY_TOKEN"}]}`,
	"any URL":              `{"a":{"b":"wss://$R@h.example/?q=weather&u=$R&next=$(https%3A%2F%2Fh%2F%3Fkey%3D1234abcd)#access_token=$W"}}`,
	"URL in a prompt":      `{"content":"get https://h.example/a?b=1,2&sig=$R, then stop"}`,
	"a tool's arguments":   `{"arguments":" [ {\"headers\": {\"team\": \"$W\"}, \"env\": {\"A\": \"$R\", \"B\": \"test\"}}]"}`,
	"echo of a credential": `{"headers":{"team":"$(Token $R)"},"error":"bad $R"}`,
}

// plant returns a body with its credentials, and with a star for each. $(…) is masked whole.
func plant(template string) (body, want string) {
	whole := regexp.MustCompile(`\$\((.*?)\)`)
	return strings.NewReplacer("$W", "hunter", "$R", random).Replace(whole.ReplaceAllString(template, "$1")),
		strings.NewReplacer("$W", "*", "$R", "*").Replace(whole.ReplaceAllString(template, "*"))
}

// spellings are ways in which encoders write the same JSON.
var spellings = map[string]func(string) string{
	"compact": func(s string) string { return s },
	"indented": func(s string) string {
		var b bytes.Buffer
		_ = json.Indent(&b, []byte(s), "", "\t") // a bad row fails the comparison
		return b.String()
	},
	"as Go and PHP escape": strings.NewReplacer("&", `\u0026`, "/", `\/`).Replace,
	"as Gson escapes":      strings.NewReplacer("=", `\u003d`).Replace,
	"needless escapes":     strings.NewReplacer("_", `\u005f`, "h", `\u0068`, "k", `\u006b`, "-", `\u002D`).Replace,
}

// normal undoes a spelling.
func normal(t *testing.T, text string) string {
	var v any // of any API
	if err := json.Unmarshal([]byte(text), &v); err != nil {
		t.Fatalf("%v in %s", err, text)
	}
	return stars(fmt.Sprint(v))
}

func TestCredentialFieldsOfTheSDKs(t *testing.T) {
	for name, template := range sdkFields {
		body, want := plant(template)
		for spelling, spell := range spellings {
			request, response := []byte(spell(body)), []byte(spell(body))
			event := []byte("event: e\ndata: " + strings.ReplaceAll(spell(body), "\n", "") + "\n\n")
			part := []byte("--b\r\nContent-Disposition: form-data; name=\"file\"\r\n\r\n" + spell(body) + "\r\n--b--")
			NewCall(nil, "/", nil).Request("application/json", request)
			NewCall(nil, "/", nil).Response("application/json", response)
			NewCall(nil, "/", nil).Response("text/event-stream", event)
			NewCall(nil, "/", nil).Request("multipart/form-data; boundary=b", part)
			for _, got := range [][]byte{request, response, event[bytes.IndexByte(event, '{'):], part[bytes.IndexByte(part, '{') : len(part)-5], []byte(Text(spell(body)))} {
				if normal(t, string(got)) != normal(t, want) {
					t.Errorf("%s, %s:\n got %s\nwant %s", name, spelling, got, want)
					break
				}
			}
			// Replay masks a recording again.
			again := bytes.Clone(request)
			NewCall(nil, "/", nil).Request("application/json", again)
			if !bytes.Equal(again, request) {
				t.Errorf("%s, %s: masked again, it is %s", name, spelling, again)
			}
		}
		form := []byte("model=m&session=" + url.QueryEscape(body))
		NewCall(nil, "/", nil).Request("application/x-www-form-urlencoded", form)
		if got := stars(string(form)); got != "model=m&session=*" {
			t.Errorf("%s in a form: %s", name, got)
		}
	}
}

func TestOrdinaryBodiesAreKept(t *testing.T) {
	for _, body := range []string{
		`{"input_schema":{"properties":{"headers":{"type":"object","description":"To send","additionalProperties":{"type":"string"}},"env":{"enum":["dev","prod"],"title":"Env"},
			"auth":{"properties":{"token":{"description":"Yours","default":"none"}},"required":["token"]}},"$defs":{"Credentials":{"title":"Credentials"}}}}`,
		`{"spec":{"parameters":[{"name":"api_key","in":"query"}],"headers":{"X-Rate":{"description":"Calls left","schema":{"type":"integer"}}}}}`,
		`{"input":{"headers":["Name","Age"],"rows":[["a","b"]],"token":"ETH","env":"production","key":"Enter","transform":{"scale":"2x"}}}`,
		`{"logprobs":{"content":[{"token":"internationalization","top_logprobs":[{"token":"12345678"}]}]},"token":{"text":"Hello"},"eos_token":"<|end_of_text_1|>"}`,
		`{"usage":{"input_tokens":12345,"input_token_details":{"audio_tokens":1000}},"nextPageToken":"` + random + `","signature":"` + random + `"}`,
		`{"filters":{"type":"eq","key":"author","value":"Ibsen"},"metadata":{"author":"Ibsen"},"prompt_cache_key":"` + random + `"}`,
		`{"executed_tools":[{"results":[{"url":"https://h.example/?month=May"}]}]}`,
		`{"citations":[{"url":"https://h.example/commit/` + random + `?q=how-to-cook-rice-in-2026&utm_source=openai#L10"}]}`,
		`{"text":"fetch(https://h.example/?key=${KEY}&code=US&token=YOUR_TOKEN_HERE) and ssh://git@h.example/a"}`,
		`{"content":"{\"env\":{\"NODE_ENV\":\"production\"},\"auth\":{\"provider\":\"github\"}}"}`,
	} {
		for _, mask := range []func(*Call, string, []byte){(*Call).Request, (*Call).Response} {
			got := []byte(body)
			mask(NewCall(nil, "/", nil), "application/json", got)
			if string(got) != body {
				t.Errorf("%s\nbecame %s", body, got)
			}
		}
	}
	body := []byte(`{"env":{"MODEL":"claude-sonnet-4-5-20250929"},"model":"claude-sonnet-4-5-20250929"}`)
	NewCall(nil, "/", nil).Request("", body)
	if got := stars(string(body)); got != `{"env":{"MODEL":"*"},"model":"claude-sonnet-4-5-20250929"}` {
		t.Errorf("a value that is masked for its place alone was taken for a key: %s", got)
	}
}

func TestPlacesSplitOverEvents(t *testing.T) {
	text, want := plant(`{"url":"https://h.example/?key=$R&a=1","headers":{"team":"$W"}} https://h.example/?sig=$R`)
	for size := 1; size < len(text); size++ {
		var body []byte
		for i := 0; i < len(text); i += size {
			body = fmt.Appendf(body, "data: {\"delta\":%q}\n\n", text[i:min(i+size, len(text))])
		}
		NewCall(nil, "/", nil).Response("text/event-stream", body)
		if got := stars(strings.NewReplacer(`data: {"delta":"`, "", "\"}\n\n", "", `\"`, `"`).Replace(string(body))); got != want {
			t.Fatalf("in pieces of %d: %s", size, got)
		}
	}
}

func TestFormsAndProtobuf(t *testing.T) {
	part := func(name, value string) string {
		return "--b\r\ncontent-disposition: form-data;" + name + "\r\n\r\n" + value + "\r\n"
	}
	for kind, template := range map[string]string{
		"application/x-www-form-urlencoded": "tools%5B0%5D%5Bheaders%5D%5Bteam%5D=$W&auth[key]=$W&auth[type]=basic&model=m",
		"multipart/form-data": part("name=api_key", "$W\r\n$(--x)") + part(` name="tools[][headers][team]"`, "$W") +
			part(` name="webhook_url"`, "https://h.example/?u=$W") + part(` name="sdp"`, "a=ice-pwd:$R") + part(` name="model"`, "m") + "--b--",
		"application/grpc": "$(\x00\x00\x00\x00\x08\x2a\x06$W)",
	} {
		body, want := plant(template)
		got := []byte(body)
		NewCall(nil, "/", nil).Request(kind, got)
		if stars(string(got)) != want {
			t.Errorf("%s:\n got %q\nwant %q", kind, got, want)
		}
	}
}

func TestSubprotocols(t *testing.T) {
	for list, want := range map[string]string{
		"xai-client-secret.abc": "*", "realtime, openai-insecure-api-key.abc": "*", "realtime, " + random[:20]: "*", "Bearer, abc": "*",
		"realtime, openai-beta.realtime-v1": "realtime, openai-beta.realtime-v1",
	} {
		h := wire.Header{{Name: "sec-websocket-protocol", Value: list}}
		if got := stars(NewCall(nil, "/", h).Header(h)[0].Value); got != want {
			t.Errorf("%s became %s", list, got)
		}
	}
	message := []byte(`{"error":"bad ` + random + `"}`)
	NewCall(nil, "/", wire.Header{{Name: "sec-websocket-protocol", Value: "some-key." + random + ", realtime"}}).Response("", message)
	if got := stars(string(message)); got != `{"error":"bad *"}` {
		t.Errorf("the key's echo: %s", got)
	}
}
