package mistraltest

import (
	"path"
	"strings"
	"time"
)

// A route is a path that takes a POST.
type route struct {
	name     string
	resource Resource // that it is charged in; empty if it runs no model
	idPrefix string   // how the ids of what it stores begin; empty if it stores nothing
	body     func(*job, time.Time) string
	events   func(*job, time.Time) events // nil if it never streams
}

const (
	embeddingsRoute    = "/v1/embeddings"
	ocrRoute           = "/v1/ocr"
	transcriptionRoute = "/v1/audio/transcriptions"
	appendRoute        = "/v1/conversations/{id}"
	filesRoute         = "/v1/files"
)

var routes = []route{
	{name: "/v1/chat/completions", resource: Tokens, body: completionBody, events: completionEvents},
	{name: "/v1/fim/completions", resource: Tokens, body: completionBody, events: completionEvents},
	{name: "/v1/agents/completions", resource: Tokens, body: completionBody, events: completionEvents},
	{name: embeddingsRoute, resource: Tokens, body: embeddingsBody},
	{name: ocrRoute, resource: Pages, body: ocrBody},
	{name: transcriptionRoute, resource: AudioSeconds, body: transcriptionBody, events: transcriptionEvents},
	{name: "/v1/audio/speech", resource: Characters, body: speechBody},
	{name: "/v1/conversations", resource: Tokens, idPrefix: "conv", body: conversationBody, events: conversationEvents},
	{name: appendRoute, resource: Tokens, idPrefix: "conv", body: conversationBody, events: conversationEvents},
	{name: appendRoute + "/restart", resource: Tokens, idPrefix: "conv", body: conversationBody, events: conversationEvents},
	{name: "/v1/agents", idPrefix: "ag", body: agentBody},
	{name: filesRoute, idPrefix: "file", body: fileBody},
}

func (r route) runsModel() bool { return r.resource != "" }

func (r route) takesForm() bool { return r.name == transcriptionRoute || r.name == filesRoute }

// findRoute also returns the id in urlPath. Unless strict, anything may stand in place of "/v1".
func findRoute(urlPath string, strict bool) (_ route, id string, found bool) {
	id = path.Base(strings.TrimSuffix(urlPath, "/restart"))
	for _, r := range routes {
		want := strings.Replace(r.name, "{id}", id, 1)
		matches := urlPath == want
		if !strict {
			matches = strings.HasSuffix(urlPath, strings.TrimPrefix(want, "/v1"))
		}
		if !matches {
			continue
		}
		if !strings.Contains(r.name, "{id}") {
			return r, "", true
		}
		return r, id, true
	}
	return route{}, "", false
}
