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
	stores   string   // how the ids of what it stores begin; empty if it stores nothing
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
	{"/v1/chat/completions", Tokens, "", completionBody, completionEvents},
	{"/v1/fim/completions", Tokens, "", completionBody, completionEvents},
	{"/v1/agents/completions", Tokens, "", completionBody, completionEvents},
	{embeddingsRoute, Tokens, "", embeddingsBody, nil},
	{ocrRoute, Pages, "", ocrBody, nil},
	{transcriptionRoute, AudioSeconds, "", transcriptionBody, transcriptionEvents},
	{"/v1/audio/speech", Characters, "", speechBody, nil},
	{"/v1/conversations", Tokens, "conv", conversationBody, conversationEvents},
	{appendRoute, Tokens, "conv", conversationBody, conversationEvents},
	{appendRoute + "/restart", Tokens, "conv", conversationBody, conversationEvents},
	{"/v1/agents", "", "ag", agentBody, nil},
	{filesRoute, "", "file", fileBody, nil},
}

// findRoute also returns the id in urlPath. Unless strict, anything may stand in place of "/v1".
func findRoute(urlPath string, strict bool) (_ route, id string, found bool) {
	id = path.Base(strings.TrimSuffix(urlPath, "/restart"))
	for _, r := range routes {
		want := strings.Replace(r.name, "{id}", id, 1)
		if urlPath == want || !strict && strings.HasSuffix(urlPath, strings.TrimPrefix(want, "/v1")) {
			if !strings.Contains(r.name, "{id}") {
				id = ""
			}
			return r, id, true
		}
	}
	return route{}, "", false
}
