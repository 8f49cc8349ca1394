package meter

import (
	"github.com/hmeter/hmeter/internal/usage/provider"
	"github.com/hmeter/hmeter/store"
)

const (
	chatURL      = "api.openai.com/v1/chat/completions"
	responsesURL = "api.openai.com/v1/responses"
	askChat      = `{"model":"gpt-4o","stream":true,"messages":[{"role":"user","content":"Say hello to the world"}]}`
	askChatUsage = `{"model":"gpt-4o","stream":true,"stream_options":{"include_usage":true},"messages":[{"role":"user","content":"Say hello to the world"}]}`

	outputDelta = `{"type":"response.output_text.delta","sequence_number":4,"item_id":"msg_0123456789abcdef0123456789abcdef","output_index":0,"content_index":0,"delta":"Hello","logprobs":[]}`
)

func chunk(model, rest string) string {
	return `{"id":"chatcmpl-0123456789abcdefghijklmnopqrs","object":"chat.completion.chunk","created":1780000000,"model":"` + model + `",` + rest + `}`
}

func says(model, text string) string {
	return chunk(model, `"choices":[{"index":0,"delta":{"content":"`+text+`"},"logprobs":null,"finish_reason":null}],"usage":null`)
}

func stops(model, usage string) string {
	return chunk(model, `"choices":[{"index":0,"delta":{},"finish_reason":"stop"}],"usage":`+usage)
}

// compatible is a Chat call that is not streamed.
func compatible(name, url, model, reported string, want usage) fixture {
	return fixture{name: name, url: url, reply: []string{stops(model, reported)}, model: model, usage: want}
}

var chatFixtures = []fixture{
	{
		name: "chat stream", url: chatURL, request: askChatUsage, frame: sse,
		reply: []string{says("gpt-4o", "Hello"), stops("gpt-4o", "null"), chunk("gpt-4o", `"choices":[],"usage":{"prompt_tokens":2000,"completion_tokens":100,"total_tokens":2100,`+
			`"prompt_tokens_details":{"cached_tokens":1024},"completion_tokens_details":{"reasoning_tokens":64,"rejected_prediction_tokens":5}}`), "[DONE]"},
		model: "gpt-4o", usage: usage{Input: 976, CacheRead: 1024, Output: 100, Reasoning: 64}, cost: "0.00472",
	},
	{
		name: "chat stream without usage", url: chatURL, request: askChat, frame: sse,
		reply: []string{says("gpt-4o", "Hel"), says("gpt-4o", `lo, world!\n`), stops("gpt-4o", "null"), "[DONE]"},
		state: store.Estimated, model: "gpt-4o", usage: usage{Input: 12, Output: 4}, cost: "0.00007",
	},
	{
		name: "an estimate with tools", url: chatURL, frame: sse,
		request: `{"messages":[{"role":"user","content":[{"type":"text","text":"Hi"},{"type":"image_url","image_url":{"url":"data:AAAA"}}]}],` +
			`"tools":[{"type":"function","function":{"name":"weather"}}]}`,
		reply: []string{chunk("gpt-4o", `"choices":[{"delta":{"tool_calls":[{"function":{"name":"weather"}}]}}]`), "[DONE]"},
		state: store.Estimated, model: "gpt-4o", usage: usage{Input: 24, Output: 1},
	},
	{
		name: "chat stream padded with zeros", url: chatURL, request: askChat, frame: sse,
		reply: []string{says("gpt-4", "Hello"), stops("gpt-4", `{"prompt_tokens":0,"completion_tokens":0,"total_tokens":0}`), "[DONE]"},
		state: store.Estimated, model: "gpt-4", usage: usage{Input: 12, Output: 1},
	},
	{
		name: "chat stream cut", url: chatURL, request: askChat, frame: sse, reply: []string{says("gpt-4o", "Hello")}, cut: true,
		state: store.Partial, model: "gpt-4o", usage: usage{Input: 12, Output: 1},
	},
	{
		name: "chat stream cut before the usage that it asked for", url: chatURL, request: askChatUsage, frame: sse, cut: true,
		reply: []string{says("gpt-4o", "Hello"), stops("gpt-4o", "null")}, state: store.Partial, model: "gpt-4o",
	},
	{
		name: "usage ahead of the text", url: chatURL, frame: sse, cut: true,
		reply: []string{chunk("gpt-4o", `"choices":[],"usage":{"prompt_tokens":9}`), says("gpt-4o", "Hello")}, state: store.Partial, model: "gpt-4o", usage: usage{Input: 9},
	},
	{
		name: "chat stream ending in an error", url: chatURL, request: askChat, frame: sse,
		reply: []string{says("gpt-4o", "Hello"), `{"error":{"message":"Oops"}}`}, state: store.Missing, model: "gpt-4o",
	},
	{
		name: "legacy completions", url: "api.openai.com/v1/completions", request: `{"model":"davinci-002","prompt":["Say hello"],"stream":true}`, frame: sse,
		reply: []string{`{"model":"davinci-002","choices":[{"text":" there","finish_reason":"length"}]}`, "[DONE]"},
		state: store.Estimated, model: "davinci-002", usage: usage{Input: 2, Output: 1},
	},
	{
		name: "Azure's empty first chunk", url: "acme.openai.azure.com/openai/deployments/prod/chat/completions?api-version=1", frame: sse,
		reply: []string{`{"id":"","model":"","choices":[]}`, stops("gpt-4o-2024-11-20", `{"prompt_tokens":1000,"completion_tokens":100}`), `{"id":"","model":"","choices":[]}`},
		model: "gpt-4o-2024-11-20", usage: usage{Input: 1000, Output: 100}, cost: "0.0035",
	},
	{
		name: "a deployment's name is not a model", url: "acme.openai.azure.com/openai/deployments/gpt-4o/chat/completions",
		reply: []string{stops("", `{"prompt_tokens":1000,"completion_tokens":100}`)},
		model: "gpt-4o", usage: usage{Input: 1000, Output: 100, Alias: true}, cost: "null",
	},
	compatible("more cached than sent", "acme.services.ai.azure.com/models/chat/completions", "grok-4",
		`{"prompt_tokens":10,"completion_tokens":5,"prompt_tokens_details":{"cached_tokens":161}}`, usage{CacheRead: 161, Output: 5}),
	compatible("cache writes and audio", "eu.api.openai.com/v1/chat/completions", "gpt-audio",
		`{"prompt_tokens":100,"completion_tokens":50,"prompt_tokens_details":{"cache_write_tokens":20,"audio_tokens":30},"completion_tokens_details":{"audio_tokens":40}}`,
		usage{Input: 80, CacheWrite: 20, Output: 50, InputAudio: 30, OutputAudio: 40, Geo: "eu"}),
	{
		name: "a search model pays one fee", url: chatURL, reply: []string{stops("gpt-4o-search-preview", `{"prompt_tokens":1000,"completion_tokens":100}`)},
		model: "gpt-4o-search-preview", usage: usage{Input: 1000, Output: 100, WebSearches: 1, PreviewSearch: true}, cost: "0.0285",
	},
	{
		name: "deep research without a charge", url: "api.perplexity.ai/chat/completions",
		reply: []string{stops("sonar-deep-research", `{"prompt_tokens":1000,"completion_tokens":100,"num_search_queries":4}`)},
		model: "sonar-deep-research", usage: usage{Input: 1000, Output: 100, WebSearches: 4}, cost: "0.0228",
	},
	compatible("Mistral's cache", "api.mistral.ai/v1/chat/completions", "mistral-large-latest",
		`{"prompt_tokens":100,"completion_tokens":5,"total_tokens":105,"num_cached_tokens":64}`, usage{Input: 36, CacheRead: 64, Output: 5}),
	compatible("Voxtral's audio", "api.mistral.ai/v1/chat/completions", "voxtral-small-latest",
		`{"prompt_tokens":10,"completion_tokens":5,"total_tokens":390}`, usage{Input: 385, InputAudio: 375, Output: 5}),
	compatible("DeepSeek's hits", "api.deepseek.com/chat/completions", "deepseek-chat",
		`{"prompt_tokens":100,"completion_tokens":5,"prompt_cache_hit_tokens":64,"prompt_cache_miss_tokens":36,"prompt_tokens_details":{"cached_tokens":64}}`,
		usage{Input: 36, CacheRead: 64, Output: 5}),
	compatible("Together's cache", "api.together.xyz/v1/chat/completions", "m", `{"prompt_tokens":100,"completion_tokens":5,"cached_tokens":64}`, usage{Input: 36, CacheRead: 64, Output: 5}),
	compatible("Gemini's hidden thoughts", "generativelanguage.googleapis.com/v1beta/openai/chat/completions", "gemini-2.5-flash",
		`{"prompt_tokens":10,"completion_tokens":5,"total_tokens":115}`, usage{Input: 10, Output: 105, Reasoning: 100}),
	compatible("xAI's reasoning and ticks", "api.x.ai/v1/chat/completions", "grok-4",
		`{"prompt_tokens":100,"completion_tokens":5,"total_tokens":305,"prompt_tokens_details":{"cached_tokens":60},"completion_tokens_details":{"reasoning_tokens":200},"cost_in_usd_ticks":32400000}`,
		usage{Input: 40, CacheRead: 60, Output: 205, Reasoning: 200, Charged: dollars("0.00324")}),
	compatible("OpenRouter's own charge", "openrouter.ai/api/v1/chat/completions", "a/b",
		`{"prompt_tokens":10,"completion_tokens":5,"total_tokens":15,"cost":1.5e-4,"is_byok":false,"cost_details":{"upstream_inference_cost":0.003},"completion_tokens_details":{"reasoning_tokens":7}}`,
		usage{Input: 10, Output: 5, Reasoning: 5, Charged: dollars("0.00015")}),
	compatible("OpenRouter with the user's key", "openrouter.ai/api/v1/chat/completions", "a/b",
		`{"prompt_tokens":10,"completion_tokens":5,"cost":0.00015,"is_byok":true,"cost_details":{"upstream_inference_cost":0.003}}`,
		usage{Input: 10, Output: 5, Charged: dollars("0.00315")}),
	compatible("a charge that cannot be", "openrouter.ai/api/v1/chat/completions", "a/b", `{"prompt_tokens":10,"completion_tokens":5,"cost":-1}`, usage{Input: 10, Output: 5}),
	compatible("Hugging Face's router", "router.huggingface.co/together/v1/chat/completions", "m", `{"prompt_tokens":10,"completion_tokens":5}`, usage{Input: 10, Output: 5, Via: "together"}),
	compatible("Ollama's cloud", "ollama.com/v1/chat/completions", "m", `{"prompt_tokens":10,"completion_tokens":5}`, usage{Input: 10, Output: 5, Via: "cloud"}),
	{
		name: "Groq says it twice", url: "api.groq.com/openai/v1/chat/completions", frame: sse,
		reply: []string{chunk("m", `"choices":[{"finish_reason":"stop"}],"x_groq":{"usage":{"prompt_tokens":18,"completion_tokens":73}},"usage":{"prompt_tokens":18,"completion_tokens":73}`), "[DONE]"},
		model: "m", usage: usage{Input: 18, Output: 73},
	},
	{
		name: "Fireworks's headers", url: "api.fireworks.ai/inference/v1/chat/completions", header: header("fireworks-prompt-tokens", "100", "fireworks-cached-prompt-tokens", "64"),
		reply: []string{stops("m", `{"prompt_tokens":100,"completion_tokens":5}`)}, model: "m", usage: usage{Input: 36, CacheRead: 64, Output: 5},
	},
	{
		name: "Fireworks's headers in an estimate", url: "api.fireworks.ai/inference/v1/chat/completions", request: askChat, frame: sse,
		header: header("fireworks-prompt-tokens", "100", "fireworks-cached-prompt-tokens", "64"), reply: []string{says("m", "Hello"), "[DONE]"},
		state: store.Estimated, model: "m", usage: usage{Input: 36, CacheRead: 64, Output: 1},
	},
	{
		name: "Perplexity's running usage", url: "api.perplexity.ai/chat/completions", frame: sse,
		reply: []string{perplexityChunk, stops("sonar", `{"prompt_tokens":8,"completion_tokens":5,"total_tokens":13,"citation_tokens":20,"reasoning_tokens":100,"cost":{"request_cost":0.005,"total_cost":0.0061}}`)},
		model: "sonar", usage: usage{Input: 8, Output: 125, Reasoning: 100, OutputCitation: 20, Charged: dollars("0.0061")}, cost: "0.0061",
	},
	{
		name: "a running charge is not believed", url: "api.perplexity.ai/chat/completions", frame: sse, reply: []string{perplexityChunk}, cut: true,
		state: store.Partial, model: "sonar", usage: usage{Input: 8, Output: 1},
	},
	{
		name: "running usage, then an error", url: "api.perplexity.ai/chat/completions", frame: sse, reply: []string{perplexityChunk, `{"error":{"message":"Oops"}}`, "[DONE]"},
		state: store.Partial, model: "sonar", usage: usage{Input: 8, Output: 1},
	},
	{
		name: "embeddings", url: "api.openai.com/v1/embeddings",
		reply: []string{`{"data":[{"embedding":[0.25,-1e-3]}],"model":"text-embedding-3-small","usage":{"prompt_tokens":1000,"total_tokens":1000}}`},
		model: "text-embedding-3-small", usage: usage{Input: 1000}, cost: "0.00002",
	},
	{name: "Voyage gives only a total", url: "api.voyageai.com/v1/rerank", reply: []string{`{"model":"rerank-2","usage":{"total_tokens":26}}`}, model: "rerank-2", usage: usage{Input: 26}},
	{name: "OCR", url: "api.mistral.ai/v1/ocr", reply: []string{`{"pages":[],"model":"mistral-ocr-latest","usage_info":{"pages_processed":3}}`}, model: "mistral-ocr-latest", usage: usage{Pages: 3}},
}

var perplexityChunk = chunk("sonar", `"choices":[{"delta":{"content":"1"}}],"usage":{"prompt_tokens":8,"completion_tokens":1,"cost":{"total_cost":0}}`)

const responseUsage = `"usage":{"input_tokens":2000,"input_tokens_details":{"cached_tokens":1000},"output_tokens":100,"output_tokens_details":{"reasoning_tokens":60},"total_tokens":2100}`

const zeroUsage = `"usage":{"input_tokens":0,"output_tokens":0,"total_tokens":0}`

var responseCounts = usage{Input: 1000, CacheRead: 1000, Output: 100, Reasoning: 60}

func response(id, rest string) string {
	return `{"id":"` + id + `","object":"response","model":"gpt-5",` + rest + `}`
}

func responseEvent(kind, id, rest string) string {
	return `{"type":"response.` + kind + `","response":` + response(id, rest) + `}`
}

func created(id string) string {
	return responseEvent("created", id, `"status":"in_progress","service_tier":"auto","error":null,"usage":null`)
}

func completed(id string) string {
	return responseEvent("completed", id, `"status":"completed","service_tier":"default",`+responseUsage)
}

var responsesFixtures = []fixture{
	{
		name: "responses stream", url: responsesURL, frame: namedSSE, reply: []string{created("resp_1"), outputDelta, completed("resp_1")},
		model: "gpt-5", usage: responseCounts, cost: "0.002375", response: "openai:resp_1",
	},
	{
		name: "an incomplete response at flex", url: responsesURL, frame: sse,
		reply: []string{created("resp_1"), responseEvent("incomplete", "resp_1", `"store":false,"service_tier":"flex",`+responseUsage)},
		model: "gpt-5", usage: usage{Input: 1000, CacheRead: 1000, Output: 100, Reasoning: 60, Tier: "flex"}, cost: "0.0011875",
	},
	{
		name: "a failed response", url: responsesURL, frame: sse, reply: []string{created("resp_1"), responseEvent("failed", "resp_1", `"error":{"code":"server_error"},"usage":null`)},
		state: store.Missing, model: "gpt-5", response: "openai:resp_1",
	},
	{name: "responses cut", url: responsesURL, frame: sse, reply: []string{created("resp_1"), outputDelta}, cut: true, state: store.Partial, model: "gpt-5", response: "openai:resp_1"},
	{
		name: "a queued response", url: responsesURL, reply: []string{response("resp_1", `"status":"queued","background":true,"store":false,"usage":null`)},
		state: store.None, model: "gpt-5", response: "openai:resp_1",
	},
	{
		name: "a poll that is early", url: "GET " + responsesURL + "/resp_1", reply: []string{response("resp_1", `"status":"in_progress",`+zeroUsage)},
		state: store.None, model: "gpt-5", response: "openai:resp_1",
	},
	{name: "a poll that cannot be read", url: "GET " + responsesURL + "/resp_1", reply: []string{`{"usage":`}, state: store.Missing},
	{
		name: "zeros at the start are not usage", url: responsesURL, frame: sse,
		reply: []string{responseEvent("created", "resp_1", zeroUsage), responseEvent("failed", "resp_1", `"usage":null`), "[DONE]"},
		state: store.Missing, model: "gpt-5", response: "openai:resp_1",
	},
	{
		name: "a poll", url: "GET " + responsesURL + "/resp_1", reply: []string{response("resp_1", `"status":"completed","background":true,`+responseUsage)},
		model: "gpt-5", usage: responseCounts, response: "openai:resp_1",
	},
	{
		name: "a resumed stream", url: "GET " + responsesURL + "/resp_1?stream=true&starting_after=3", frame: sse, reply: []string{outputDelta, completed("resp_1")},
		model: "gpt-5", usage: responseCounts, response: "openai:resp_1",
	},
	{name: "compact", url: responsesURL + "/compact", request: `{"input":[{"model":"no"}],"model":"gpt-5"}`, reply: []string{`{"output":[],` + responseUsage + `}`}, model: "gpt-5", usage: responseCounts},
	{name: "input_tokens", url: responsesURL + "/input_tokens", reply: []string{`{"input_tokens":5}`}, state: store.None},
	{
		name: "tool fees", url: responsesURL, reply: []string{response("resp_1", `"store":false,"output":[{"type":"web_search_call","action":{"type":"search"}},`+
			`{"type":"web_search_call","action":{"type":"open_page"}},{"type":"web_search_call"},{"type":"file_search_call"},`+
			`{"type":"code_interpreter_call","container_id":"cntr_1"},{"type":"code_interpreter_call","container_id":"cntr_1"},{"type":"message"}],`+responseUsage)},
		model: "gpt-5", usage: usage{Input: 1000, CacheRead: 1000, Output: 100, Reasoning: 60, WebSearches: 2, FileSearches: 1, CodeSessions: 1}, cost: "0.054875",
	},
	{
		name: "the preview search tool", url: responsesURL,
		reply: []string{`{"model":"gpt-4.1","output":[{"type":"web_search_call"}],"tools":[{"type":"web_search_preview_2025_03_11"}],"usage":{"input_tokens":1000,"output_tokens":100}}`},
		model: "gpt-4.1", usage: usage{Input: 1000, Output: 100, WebSearches: 1, PreviewSearch: true}, cost: "0.0278",
	},
	{
		name: "tool_usage", url: responsesURL, reply: []string{response("resp_1", `"store":false,"output":[{"type":"web_search_call"},{"type":"image_generation_call"}],`+
			`"tools":[{"type":"image_generation","model":"gpt-image-1-mini"}],"tool_usage":{"web_search":{"num_requests":3},"image_gen":{"input_tokens":20,"output_tokens":400}},`+responseUsage)},
		model: "gpt-5", usage: usage{Input: 1000, CacheRead: 1000, Output: 100, Reasoning: 60, WebSearches: 3,
			Passes: []provider.Pass{{Model: "gpt-image-1-mini", Usage: usage{Input: 20, Output: 400, OutputImage: 400}}}},
	},
	{
		name: "Codex rerouted", url: "chatgpt.com/backend-api/codex/responses", header: header("openai-model", "gpt-5-mini"), frame: sse, cut: true,
		reply: []string{responseEvent("completed", "resp_1", `"store":false,`+responseUsage)}, model: "gpt-5-mini", usage: responseCounts, cost: "0.000475",
	},
	{name: "ChatGPT's other calls", url: "chatgpt.com/backend-api/wham/apps", reply: []string{`{}`}, state: store.None},
}

const audioForm = "--b\r\nContent-Disposition: form-data; name=\"file\"; filename=\"model\"\r\n\r\nRIFF; name=\"mode\r\n" +
	"--b\r\nContent-Disposition: form-data; name=\"model\"\r\nContent-Type: text/plain\r\n\r\nwhisper-1\r\n--b--\r\n"

var formHeader = header("content-type", "multipart/form-data; boundary=b")

var mediaFixtures = []fixture{
	{
		name: "an image by tokens", url: "api.openai.com/v1/images/generations", request: `{"model":"gpt-image-1"}`,
		reply: []string{`{"data":[{"b64_json":"AAAA"}],"usage":{"input_tokens":50,"input_tokens_details":{"image_tokens":40,"text_tokens":10},"output_tokens":1000}}`},
		model: "gpt-image-1", usage: usage{Input: 50, InputImage: 40, Output: 1000, OutputImage: 1000}, cost: "0.04045",
	},
	{
		name: "images by the piece", url: "api.openai.com/v1/images/generations", request: `{"model":"dall-e-3"}`,
		reply: []string{`{"data":[{"url":"a"},{"url":"b"}]}`}, model: "dall-e-3", usage: usage{Images: 2},
	},
	{
		name: "a transcription by the second", url: "api.openai.com/v1/audio/transcriptions", sent: formHeader, request: audioForm,
		reply: []string{`{"text":"Hi","usage":{"type":"duration","seconds":90}}`}, model: "whisper-1", usage: usage{AudioMillis: 90000}, cost: "0.009",
	},
	{
		name: "a transcription by tokens", url: "api.openai.com/v1/audio/transcriptions", frame: sse,
		sent: formHeader, request: "--b\r\nContent-Disposition: form-data; name=model\r\n\r\ngpt-4o-transcribe\r\n--b--\r\n",
		reply: []string{`{"type":"transcript.text.done","usage":{"type":"tokens","input_tokens":14,"input_token_details":{"text_tokens":4,"audio_tokens":10},"output_tokens":31}}`},
		model: "gpt-4o-transcribe", usage: usage{Input: 14, InputAudio: 10, Output: 31},
	},
	{name: "a transcription as text", url: "api.openai.com/v1/audio/transcriptions", sent: formHeader, request: audioForm, reply: []string{"dear all"}, state: store.Missing, model: "whisper-1"},
	{
		name: "speech by the character", url: "api.openai.com/v1/audio/speech", request: `{"model":"tts-1","input":"Grüße 😀\n"}`,
		header: header("content-type", "audio/mpeg"), reply: []string{"\x00\x00ID3"}, state: store.Estimated, model: "tts-1", usage: usage{Characters: 8}, cost: "0.00012",
	},
	{
		name: "speech by unseen tokens", url: "api.openai.com/v1/audio/speech", request: `{"model":"gpt-4o-mini-tts","input":"Hi"}`,
		header: header("content-type", "audio/mpeg"), reply: []string{"ID3"}, state: store.Missing, model: "gpt-4o-mini-tts",
	},
	{
		name: "streamed speech", url: "api.openai.com/v1/audio/speech", request: `{"model":"gpt-4o-mini-tts","input":"Hi"}`, frame: sse,
		reply: []string{`{"type":"speech.audio.delta","audio":"AAAA"}`, `{"type":"speech.audio.done","usage":{"input_tokens":2,"output_tokens":30}}`},
		model: "gpt-4o-mini-tts", usage: usage{Input: 2, Output: 30, OutputAudio: 30},
	},
}
