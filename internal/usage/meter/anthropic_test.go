package meter

import (
	"github.com/hmeter/hmeter/internal/usage/provider"
	"github.com/hmeter/hmeter/store"
)

const (
	messagesURL = "api.anthropic.com/v1/messages?beta=true"
	sonnet      = "claude-sonnet-4-5-20250929"
	askSonnet   = `{"model":"claude-sonnet-4-5","max_tokens":9,"messages":[{"role":"user","content":"Hi"}]}`

	textDelta   = `{"type":"content_block_delta","index":0,"delta":{"type":"text_delta","text":"a \"usage\": {\"output_tokens\": 7} \\"}}`
	messageStop = `{"type":"message_stop"}`
	overloaded  = `{"type":"error","error":{"type":"overloaded_error","message":"Overloaded"}}`
)

func message(model, usage string) string {
	return `{"id":"msg_1","type":"message","model":"` + model + `","content":[{"type":"tool_use","input":{"model":"x","usage":{"input_tokens":1}}}],"usage":` + usage + `}`
}

func messageStart(usage string) string {
	return `{"type":"message_start","message":` + message(sonnet, usage) + `}`
}

func messageDelta(usage string) string {
	return `{"type":"message_delta","delta":{"stop_reason":"end_turn"},"usage":` + usage + `}`
}

var cachedStart = messageStart(`{"input_tokens":10,"cache_read_input_tokens":1000,"cache_creation_input_tokens":300,` +
	`"cache_creation":{"ephemeral_5m_input_tokens":100,"ephemeral_1h_input_tokens":200},"output_tokens":1,"service_tier":"standard","inference_geo":"global"}`)

var anthropicFixtures = []fixture{
	{
		name: "messages with 1h writes", url: messagesURL, request: askSonnet, frame: namedSSE,
		reply: []string{cachedStart, `{"type":"ping"}`, textDelta, messageDelta(`{"output_tokens":50}`), messageStop},
		model: sonnet, usage: usage{Input: 10, CacheRead: 1000, CacheWrite: 300, CacheWrite1h: 200, Output: 50},
		cost: "0.002655", // 10×3 + 1000×0.3 + 100×3.75 + 200×6 + 50×15 millionths
	},
	{
		name: "the delta overwrites with zeros but not with nulls", url: messagesURL, frame: sse,
		reply: []string{cachedStart, messageDelta(`{"input_tokens":0,"cache_read_input_tokens":null,"cache_creation_input_tokens":500,"output_tokens":9,` +
			`"output_tokens_details":{"thinking_tokens":4},"server_tool_use":{"web_search_requests":2,"web_fetch_requests":1}}`), messageStop},
		model: sonnet, usage: usage{CacheRead: 1000, CacheWrite: 500, CacheWrite1h: 200, Output: 9, Reasoning: 4, WebSearches: 2},
		cost: "0.02276",
	},
	{
		name: "long context", url: messagesURL,
		reply: []string{message(sonnet, `{"input_tokens":1000,"cache_read_input_tokens":200000,"output_tokens":100}`)},
		model: sonnet, usage: usage{Input: 1000, CacheRead: 200000, Output: 100},
		cost: "0.12825", // 1000×6 + 200000×0.6 + 100×22.5 millionths
	},
	{
		name: "fast mode in the US", url: messagesURL,
		reply: []string{message("claude-opus-4-6", `{"input_tokens":1000,"output_tokens":100,"speed":"fast","inference_geo":"us"}`)},
		model: "claude-opus-4-6", usage: usage{Input: 1000, Output: 100, Speed: "fast", Geo: "us"},
		cost: "0.0495", // (1000×5 + 100×25) × 6 × 1.1 millionths
	},
	{
		name: "compaction and advisor passes", url: messagesURL, frame: sse,
		reply: []string{messageStart(`{"input_tokens":5,"output_tokens":1}`), messageDelta(`{"input_tokens":200,"output_tokens":20,"iterations":[` +
			`{"type":"compaction","input_tokens":100,"cache_creation_input_tokens":4000,"output_tokens":80},` +
			`{"type":"advisor_message","model":"claude-opus-4-6","input_tokens":1000,"output_tokens":40},` +
			`{"type":"message","input_tokens":200,"output_tokens":20}]}`), messageStop},
		model: sonnet, usage: usage{Input: 200, Output: 20, Passes: []provider.Pass{
			{Usage: usage{Input: 100, CacheWrite: 4000, Output: 80}},
			{Model: "claude-opus-4-6", Usage: usage{Input: 1000, Output: 40}},
		}},
		cost: "0.0234", // 900 + 16500 at Sonnet's rates and 6000 at Opus's
	},
	{
		name: "a fallback model served the reply", url: messagesURL, frame: sse,
		reply: []string{messageStart(`{"input_tokens":5,"output_tokens":1}`), messageDelta(`{"input_tokens":100,"output_tokens":10,"iterations":[` +
			`{"type":"message","input_tokens":100,"output_tokens":0},{"type":"fallback_message","model":"claude-haiku-4-5","input_tokens":100,"output_tokens":10}]}`)},
		model: "claude-haiku-4-5", usage: usage{Input: 100, Output: 10}, cost: "0.00015",
	},
	{
		name: "messages cut before the delta", url: messagesURL, frame: sse, reply: []string{cachedStart, textDelta}, cut: true,
		state: store.Partial, model: sonnet, usage: usage{Input: 10, CacheRead: 1000, CacheWrite: 300, CacheWrite1h: 200, Output: 1}, cost: "0.00192",
	},
	{
		name: "messages that end in good order before the delta", url: messagesURL, frame: sse,
		reply: []string{messageStart(`{"input_tokens":5,"output_tokens":1}`), textDelta, "[DONE]"},
		state: store.Partial, model: sonnet, usage: usage{Input: 5, Output: 1},
	},
	{
		name: "a hang-up after the delta loses nothing", url: messagesURL, frame: sse, cut: true,
		reply: []string{messageStart(`{"input_tokens":5,"output_tokens":1}`), messageDelta(`{"output_tokens":8}`)},
		model: sonnet, usage: usage{Input: 5, Output: 8},
	},
	{
		name: "an error in mid-stream", url: messagesURL, frame: sse,
		reply: []string{messageStart(`{"input_tokens":5,"output_tokens":1}`), textDelta, overloaded},
		state: store.Partial, model: sonnet, usage: usage{Input: 5, Output: 1},
	},
	{
		name: "a delta without its start", url: messagesURL, request: askSonnet, frame: sse,
		reply: []string{`{"type":"message_start","message":{"usage":{"input_tok`, messageDelta(`{"output_tokens":8}`), messageStop},
		state: store.Partial, model: "claude-sonnet-4-5", usage: usage{Output: 8},
	},
	{name: "a stream of one error", url: messagesURL, request: askSonnet, frame: sse, reply: []string{overloaded}, state: store.None, model: "claude-sonnet-4-5"},
	{name: "an HTTP error", url: messagesURL, request: askSonnet, status: 529, reply: []string{overloaded}, state: store.None, model: "claude-sonnet-4-5"},
	{name: "token counting", url: "api.anthropic.com/v1/messages/count_tokens", reply: []string{`{"input_tokens":12}`}, state: store.None},
	{name: "telemetry", url: "api.anthropic.com/api/event_logging/v2/messages", reply: []string{`{}`}, state: store.None},
	{
		name: "Claude on Vertex", url: "us-east5-aiplatform.googleapis.com/v1/projects/p/locations/us-east5/publishers/anthropic/models/claude-sonnet-4-5@20250929:streamRawPredict",
		frame: sse, reply: []string{messageStart(`{"input_tokens":5,"output_tokens":1}`), messageDelta(`{"output_tokens":8}`)},
		model: sonnet, usage: usage{Input: 5, Output: 8, Geo: "us-east5"},
	},
	{
		name: "Claude on Azure", url: "acme.services.ai.azure.com/anthropic/v1/messages", request: `{"model":"my-claude"}`,
		reply: []string{message(sonnet, `{"input_tokens":1000,"output_tokens":100}`)},
		model: sonnet, usage: usage{Input: 1000, Output: 100}, cost: "0.0045",
	},
	{
		name: "a gateway is priced by the model's name", url: "llm.example.com/team/anthropic/v1/messages",
		reply: []string{message(sonnet, `{"input_tokens":1000,"output_tokens":100}`)},
		model: sonnet, usage: usage{Input: 1000, Output: 100}, cost: "0.0045",
	},
}

const (
	bedrockURL = "bedrock-runtime.us-east-1.amazonaws.com/model/"
	haikuOnAWS = "us.anthropic.claude-haiku-4-5-20251001-v1:0"
	hiddenARN  = "arn:aws:bedrock:us-east-1:111122223333:application-inference-profile/claude-haiku-4-5"

	converseDelta = `{"contentBlockDelta":{"contentBlockIndex":0,"delta":{"text":"Hello"},"p":"abcdefghijklmnop"}}`
)

var bedrockFixtures = []fixture{
	{
		name: "converse", url: bedrockURL + "us.anthropic.claude-haiku-4-5-20251001-v1%3A0/converse",
		reply: []string{`{"usage":{"inputTokens":100,"outputTokens":10,"cacheReadInputTokens":50,"cacheReadInputTokenCount":50,"cacheWriteInputTokens":30,` +
			`"cacheWriteInputTokenCount":30,"cacheDetails":[{"ttl":"1h","inputTokens":20},{"ttl":"5m","inputTokens":10}],"totalTokens":190}}`},
		model: haikuOnAWS, usage: usage{Input: 100, CacheRead: 50, CacheWrite: 30, CacheWrite1h: 20, Output: 10},
	},
	{
		name: "converse-stream", url: bedrockURL + haikuOnAWS + "/converse-stream", frame: converseFrames,
		reply: []string{`{"messageStart":{"role":"assistant"}}`, converseDelta, `{"messageStop":{"stopReason":"end_turn"}}`,
			`{"metadata":{"usage":{"inputTokens":1000,"outputTokens":100}}}`},
		model: haikuOnAWS, usage: usage{Input: 1000, Output: 100}, cost: "0.00165",
	},
	{name: "converse-stream cut", url: bedrockURL + haikuOnAWS + "/converse-stream", frame: converseFrames, reply: []string{converseDelta}, cut: true, state: store.Partial, model: haikuOnAWS},
	{
		name: "converse-stream throttled", url: bedrockURL + haikuOnAWS + "/converse-stream", frame: converseFrames,
		reply: []string{`{"throttlingException":{"message":"Slow down"}}`}, state: store.None, model: haikuOnAWS,
	},
	{
		name: "a frame with a wrong checksum", url: bedrockURL + haikuOnAWS + "/converse-stream",
		frame: func(docs []string) [][]byte {
			body := converseFrames(docs)
			body[0][len(body[0])-1]++
			return body
		},
		reply: []string{`{"metadata":{"usage":{"inputTokens":1000,"outputTokens":100}}}`}, state: store.Missing, model: haikuOnAWS,
	},
	{
		name: "an ARN that hides the model", url: bedrockURL + "arn%3Aaws%3Abedrock%3Aus-east-1%3A111122223333%3Aapplication-inference-profile%2Fclaude-haiku-4-5/converse",
		reply: []string{`{"usage":{"inputTokens":100,"outputTokens":10}}`},
		model: hiddenARN, usage: usage{Input: 100, Output: 10, Alias: true}, cost: "null",
	},
	{
		name: "invoke", url: bedrockURL + haikuOnAWS + "/invoke",
		header: header("x-amzn-bedrock-input-token-count", "7", "x-amzn-bedrock-output-token-count", "3", "x-amzn-bedrock-cache-write-input-token-count", "40"),
		reply:  []string{message("claude-haiku-4-5", `{"input_tokens":7,"output_tokens":3,"cache_creation_input_tokens":40,"cache_creation":{"ephemeral_1h_input_tokens":40}}`)},
		model:  haikuOnAWS, usage: usage{Input: 7, CacheWrite: 40, CacheWrite1h: 40, Output: 3},
	},
	{
		name: "invoke stream of Claude", url: bedrockURL + haikuOnAWS + "/invoke-with-response-stream", frame: invokeFrames,
		reply: []string{cachedStart, textDelta, messageDelta(`{"output_tokens":50}`),
			`{"type":"message_stop","amazon-bedrock-invocationMetrics":{"inputTokenCount":10,"outputTokenCount":50}}`},
		model: haikuOnAWS, usage: usage{Input: 10, CacheRead: 1000, CacheWrite: 300, CacheWrite1h: 200, Output: 50},
	},
	{
		name: "invoke stream of Llama", url: bedrockURL + "meta.llama3-70b-instruct-v1:0/invoke-with-response-stream", frame: invokeFrames,
		reply: []string{`{"generation":"What???>>>"}`, `{"generation":"","amazon-bedrock-invocationMetrics":{"inputTokenCount":8,"outputTokenCount":35}}`},
		model: "meta.llama3-70b-instruct-v1:0", usage: usage{Input: 8, Output: 35},
	},
	{
		name: "invoke stream cut", url: bedrockURL + haikuOnAWS + "/invoke-with-response-stream", frame: invokeFrames, cut: true,
		reply: []string{messageStart(`{"input_tokens":5,"output_tokens":1}`), textDelta},
		state: store.Partial, model: haikuOnAWS, usage: usage{Input: 5, Output: 1},
	},
}
