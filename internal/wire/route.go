package wire

import (
	"cmp"
	"net/http"
	"net/url"
	"slices"
	"strings"
)

// A Route is what a method and path mean to the API.
type Route struct {
	Name        string // the path without ids; one of a fixed set
	Operation   string // the GenAI operation; empty where no inference runs
	Repeatable  bool   // safe to send twice
	Tokens      bool   // the request's text is charged in tokens
	Generates   bool   // so is a completion
	Transcribes bool   // it costs tokens that the request does not foretell
	PromptOnly  bool   // the completion in its usage is not charged
	Completion  bool   // a chat or FIM completion, which another model could answer
	Agentic     bool   // it may run tools that have quotas of their own
}

var (
	chat = Route{Name: "/v1/chat/completions", Operation: "chat", Repeatable: true, Tokens: true, Generates: true, Completion: true}
	fim  = Route{Name: "/v1/fim/completions", Operation: "text_completion", Repeatable: true, Tokens: true, Generates: true, Completion: true}
	ocr  = Route{Name: "/v1/ocr", Operation: "ocr", Repeatable: true}

	conversation = Route{Name: "/v1/conversations", Operation: "chat", Tokens: true, Generates: true, Agentic: true}
	realtime     = Route{Name: "/v1/audio/transcriptions/realtime", Operation: "transcription", Repeatable: true, Transcribes: true}
)

// inference lists the POST routes that run a model. They are matched by their
// ends, since gateways and clouds put prefixes of their own in front.
var inference = []Route{
	chat, fim, ocr, conversation,
	{Name: "/v1/agents/completions", Operation: "invoke_agent", Tokens: true, Generates: true, Agentic: true},
	{Name: "/v1/embeddings", Operation: "embeddings", Repeatable: true, Tokens: true},
	{Name: "/v1/moderations", Operation: "moderation", Repeatable: true, Tokens: true, PromptOnly: true},
	{Name: "/v1/classifications", Operation: "classification", Repeatable: true, Tokens: true},
	{Name: "/v1/audio/transcriptions", Operation: "transcription", Repeatable: true, Transcribes: true},
	{Name: "/v1/audio/speech", Operation: "speech", Repeatable: true},
}

var collections = []string{
	"agents", "audio", "batch", "connectors", "conversations", "files", "fine_tuning", "libraries", "models", "observability", "workflows",
}

func (r Route) ends(path string) bool { return strings.HasSuffix(path, r.Name[len("/v1"):]) }

// matchesByOneWord reports whether a path that ends as r does has no more of it than one word.
func (r Route) matchesByOneWord(path string) bool {
	oneWordRoute := strings.Count(r.Name, "/") == 2
	return oneWordRoute && !strings.HasSuffix(strings.Replace(path, "/v1/chat/", "/v1/", 1), r.Name)
}

// A target is what a method and URL say of a call, before its body is read.
type target struct {
	Route
	model        string // that runs, whatever the body says
	deployment   string // Azure's name for the model
	conversation string
	project      string
	commonplace  bool // one word of the path is all that points to the route
}

func targetOf(method string, u *url.URL) target {
	path := strings.TrimRight(u.Path, "/")
	if method != http.MethodPost {
		if realtime.ends(path) && idempotent(method) {
			return target{Route: realtime, model: u.Query().Get("model")}
		}
		return target{Route: modelless(method, path)}
	}
	for _, r := range inference {
		if r.ends(path) {
			return target{
				Route:       r,
				deployment:  segmentAfter(path, "/deployments/"),
				project:     projectOf(path),
				commonplace: r.matchesByOneWord(path),
			}
		}
	}
	parent, id := cutLast(strings.TrimSuffix(path, "/restart"))
	if conversation.ends(parent) {
		return target{Route: conversation, conversation: id, commonplace: conversation.matchesByOneWord(parent)}
	}
	_, last := cutLast(path)
	model, verb, _ := strings.Cut(last, ":")
	if verb == "rawPredict" || verb == "streamRawPredict" {
		return target{Route: chat, model: model, project: projectOf(path)}
	}
	return target{Route: modelless(method, path)}
}

// projectOf is the project and region that a path of Vertex AI names, or empty.
func projectOf(path string) string {
	project := segmentAfter(path, "/projects/")
	region := segmentAfter(path, "/locations/")
	if project == "" || region == "" {
		return ""
	}
	return "projects/" + project + "/locations/" + region
}

// otherRoute names every path that is in none of the collections.
const otherRoute = "/other"

// modelless is the route of a call that runs no model.
func modelless(method, path string) Route {
	route := Route{Name: otherRoute, Repeatable: idempotent(method)}
	lastVersion := max(0, strings.LastIndex(path, "/v1/"))
	collection := segmentAfter(path[lastVersion:], "/v1/")
	if slices.Contains(collections, collection) {
		route.Name = "/v1/" + collection
	}
	return route
}

func segmentAfter(path, marker string) string {
	_, rest, _ := strings.Cut(path, marker)
	segment, _, _ := strings.Cut(rest, "/")
	return segment
}

func cutLast(path string) (parent, segment string) {
	i := strings.LastIndexByte(path, '/')
	return path[:max(i, 0)], path[i+1:]
}

func idempotent(method string) bool {
	switch method {
	case "", http.MethodGet, http.MethodHead, http.MethodOptions, http.MethodPut, http.MethodDelete:
		return true
	}
	return false
}

// OnAzure reports whether host is one of Azure's endpoints for models.
func OnAzure(host string) bool {
	service, cloud, _ := strings.Cut(strings.ToLower(host), ".azure.")
	if cloud != "com" && cloud != "us" && cloud != "cn" {
		return false
	}
	lastLabel := service[max(0, strings.LastIndexByte(service, '.')):]
	return slices.Contains([]string{".ai", ".ml", ".openai", ".cognitiveservices"}, lastLabel)
}

// Port is u's port, or its scheme's if it names none.
func Port(u *url.URL) string { return cmp.Or(u.Port(), DefaultPort(u)) }

// DefaultPort is the port of u's scheme.
func DefaultPort(u *url.URL) string {
	if u.Scheme == "http" {
		return "80"
	}
	return "443"
}
