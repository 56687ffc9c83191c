// Package wire knows Mistral's routes, request bodies and responses. It knows
// nothing of limits.
package wire

import (
	"net/http"
	"slices"
	"strings"
)

// A Route is what a method and path mean to the API.
type Route struct {
	Name       string // the path without ids; one of a fixed set
	Operation  string // the GenAI operation; empty where no inference runs
	Repeatable bool   // safe to send twice
	Tokens     bool   // the request's text is charged in tokens
	Generates  bool   // so is a completion
	PromptOnly bool   // the completion in its usage is not charged
	Completion bool   // a chat or FIM completion, which another model could answer
	Agentic    bool   // it may run tools that have quotas of their own
}

var chat = Route{Name: "/v1/chat/completions", Operation: "chat", Repeatable: true, Tokens: true, Generates: true, Completion: true}

// inference lists the POST routes that run a model. They are matched by their
// ends, since gateways and clouds put prefixes of their own in front.
var inference = []Route{
	chat,
	{Name: "/v1/fim/completions", Operation: "text_completion", Repeatable: true, Tokens: true, Generates: true, Completion: true},
	{Name: "/v1/agents/completions", Operation: "invoke_agent", Repeatable: true, Tokens: true, Generates: true, Agentic: true},
	{Name: "/v1/embeddings", Operation: "embeddings", Repeatable: true, Tokens: true},
	{Name: "/v1/moderations", Operation: "moderation", Repeatable: true, Tokens: true, PromptOnly: true},
	{Name: "/v1/classifications", Operation: "classification", Repeatable: true, Tokens: true},
	{Name: "/v1/ocr", Operation: "ocr", Repeatable: true},
	{Name: "/v1/audio/transcriptions", Operation: "transcription", Repeatable: true},
	{Name: "/v1/audio/speech", Operation: "speech", Repeatable: true},
}

var conversation = Route{Name: "/v1/conversations", Operation: "chat", Tokens: true, Generates: true, Agentic: true}

var collections = []string{"agents", "audio", "batch", "conversations", "files", "fine_tuning", "libraries", "models"}

// routeOf also returns the model, if the path names it as Vertex AI's do.
func routeOf(method, path string) (route Route, model string) {
	path = strings.TrimRight(path, "/")
	_, tail, _ := strings.Cut(path, "/v1/")
	collection, _, _ := strings.Cut(tail, "/")
	if method == http.MethodPost {
		for _, r := range inference {
			if strings.HasSuffix(path, strings.TrimPrefix(r.Name, "/v1")) {
				return r, ""
			}
		}
		if collection == "conversations" {
			return conversation, ""
		}
		if name, verb, _ := strings.Cut(path[strings.LastIndexByte(path, '/')+1:], ":"); verb == "rawPredict" || verb == "streamRawPredict" {
			return chat, name
		}
	}
	route = Route{Name: "/other", Repeatable: idempotent(method)}
	if slices.Contains(collections, collection) {
		route.Name = "/v1/" + collection
	}
	return route, ""
}

func idempotent(method string) bool {
	switch method {
	case "", http.MethodGet, http.MethodHead, http.MethodOptions, http.MethodPut, http.MethodDelete:
		return true
	}
	return false
}
