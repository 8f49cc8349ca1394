package provider

import (
	"slices"
	"strings"
)

// workEndings end the paths of the POSTs that start paid work whose usage is not
// in their answers.
var workEndings = []string{
	"/batches", "/batch/jobs", "/fine_tuning/jobs", "/fine-tunes", "/finetuned-models", "/resume",
	"/runs", "/submit_tool_outputs", "/complete", "/interactions", "/conversation", "/realtime/calls", "/accept",
	"/videos", "/remix", "/videos/generations", "/videos/edits", "/videos/extensions",
	"/batchPredictionJobs", "/tuningJobs", "/tunedModels", "/cachedContents",
	":batchGenerateContent", ":asyncBatchEmbedContent", ":predictLongRunning", ":generateChat", ":completeCode", ":generateCode",
	"/async-invoke", "/model-invocation-job", "/GetCompletion", "/GetCompletionChunk",
}

// StartsPaidWork is like Billable, but also covers paid work whose usage is not in the
// response: a batch, a video, a fine-tuning job. It is false for an unknown request, which
// may be a login.
func (ep Endpoint) StartsPaidWork(method, path string) bool {
	if ep.Billable() {
		return true
	}
	path = unescape(strings.TrimRight(path, "/"))
	if method != "POST" {
		return ep.Shape == Unknown && strings.HasSuffix(path, "BidiGenerateContent") // a WebSocket
	}
	if ep.Shape == Auxiliary && (strings.HasSuffix(path, "/complete") || strings.HasSuffix(path, "/accept")) {
		return false // of an upload, a login or an invitation
	}
	return slices.ContainsFunc(workEndings, func(end string) bool { return strings.HasSuffix(path, end) })
}

// ErrorShape returns the shape whose errors the endpoint's clients expect.
func (ep Endpoint) ErrorShape(host string) Shape {
	switch {
	case ep.Shape != Auxiliary && ep.Shape != Unknown:
	case host == anthropicHost:
		return Messages
	case strings.HasSuffix(host, ".googleapis.com"):
		return Gemini
	case strings.HasSuffix(host, ".amazonaws.com"):
		return Converse
	}
	return ep.Shape
}
