package provider

// Custom is the provider of a configured host that names none.
const Custom = "custom"

// A row is the hosts of one provider. In a host, a leading "*." stands for any
// subdomain, and "{aws}" and "{gcp}" for each region of that cloud.
type row struct {
	provider string
	hosts    []string
}

var table = []row{
	{"anthropic", []string{anthropicHost, "aws-external-anthropic.{aws}.api.aws"}},
	{"openai", []string{
		"api.openai.com", "us.api.openai.com", "eu.api.openai.com", "ae.api.openai.com", "mtls.api.openai.com",
		codexHost,
	}},
	{"azure", []string{"*.openai.azure.com", "*.services.ai.azure.com", "*.cognitiveservices.azure.com"}},
	{"gemini", []string{"generativelanguage.googleapis.com", codeAssistHost, "daily-" + codeAssistHost}},
	{"vertex", []string{
		"aiplatform.googleapis.com", "{gcp}-aiplatform.googleapis.com",
		"aiplatform.us.rep.googleapis.com", "aiplatform.eu.rep.googleapis.com",
	}},
	{"bedrock", []string{"bedrock-runtime.{aws}.amazonaws.com", "bedrock-mantle.{aws}.api.aws"}},
	{"cerebras", []string{"api.cerebras.ai"}},
	{"cohere", []string{"api.cohere.com", "api.cohere.ai"}},
	{"deepseek", []string{"api.deepseek.com"}},
	{"fireworks", []string{"api.fireworks.ai"}},
	{"groq", []string{"api.groq.com"}},
	{"huggingface", []string{"router.huggingface.co"}},
	{"mistral", []string{"api.mistral.ai"}},
	{"ollama", []string{ollamaHost}},
	{"openrouter", []string{"openrouter.ai"}},
	{"perplexity", []string{"api.perplexity.ai"}},
	{"together", []string{"api.together.xyz", "api.together.ai"}},
	{"voyage", []string{"api.voyageai.com"}},
	{"xai", []string{"api.x.ai"}},
	{"zai", []string{"api.z.ai"}},
}

// Hosts that other rules name.
const (
	anthropicHost  = "api.anthropic.com"
	codexHost      = "chatgpt.com"
	codeAssistHost = "cloudcode-pa.googleapis.com"
	ollamaHost     = "ollama.com"
)

// ollamaPort marks a configured host that names no provider as an Ollama.
const ollamaPort = 11434

// The regions are spelt out because the CA's name constraints cannot hold a
// pattern, and must not cover a whole cloud.
var regions = map[string][]string{
	"{aws}": {
		"af-south-1", "ap-east-1", "ap-east-2", "ap-northeast-1", "ap-northeast-2", "ap-northeast-3",
		"ap-south-1", "ap-south-2", "ap-southeast-1", "ap-southeast-2", "ap-southeast-3", "ap-southeast-4",
		"ap-southeast-5", "ap-southeast-6", "ap-southeast-7", "ca-central-1", "ca-west-1",
		"eu-central-1", "eu-central-2", "eu-north-1", "eu-south-1", "eu-south-2",
		"eu-west-1", "eu-west-2", "eu-west-3", "il-central-1", "me-central-1", "me-south-1", "mx-central-1",
		"sa-east-1", "us-east-1", "us-east-2", "us-gov-east-1", "us-gov-west-1", "us-west-1", "us-west-2",
	},
	"{gcp}": {
		"africa-south1", "asia-east1", "asia-east2", "asia-northeast1", "asia-northeast2", "asia-northeast3",
		"asia-south1", "asia-south2", "asia-southeast1", "asia-southeast2", "asia-southeast3",
		"australia-southeast1", "australia-southeast2", "europe-central2", "europe-north1", "europe-north2",
		"europe-southwest1", "europe-west1", "europe-west2", "europe-west3", "europe-west4", "europe-west6",
		"europe-west8", "europe-west9", "europe-west10", "europe-west12", "me-central1", "me-central2", "me-west1",
		"northamerica-northeast1", "northamerica-northeast2", "northamerica-south1",
		"southamerica-east1", "southamerica-west1", "us-central1", "us-east1", "us-east4", "us-east5", "us-east7",
		"us-south1", "us-west1", "us-west2", "us-west3", "us-west4",
	},
}
