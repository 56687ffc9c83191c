package mistraltest

import (
	"strings"
	"unicode/utf8"
)

// A job is a call that is being served.
type job struct {
	Call
	route  route
	reply  Reply
	prompt prompt
	id     string // under which the prompt is stored, if the route stores it

	name, purpose string // of a new agent or file, for the answer to repeat
}

// drawsOn reports whether l applies to j. No limit applies to a call that runs no model.
func (j *job) drawsOn(l Limit) bool {
	if !j.route.runsModel() {
		return false
	}
	switch l.Resource {
	case Tokens, Pages, AudioSeconds, Characters:
		return l.Resource == j.route.resource
	}
	return true
}

// need is how much of resource must be left for j to be admitted.
func (j *job) need(resource Resource) int64 {
	switch resource {
	case Tokens:
		return max(1, j.reply.PromptTokens)
	case j.route.resource:
		return j.cost()
	}
	return 1
}

// cost is what j is charged of its route's resource.
func (j *job) cost() int64 {
	switch j.route.resource {
	case Tokens:
		return j.reply.PromptTokens - j.reply.CachedTokens + j.reply.CompletionTokens
	case Pages:
		return max(1, j.reply.Pages)
	case AudioSeconds:
		return max(1, j.reply.AudioSeconds)
	case Characters:
		return int64(utf8.RuneCountInString(strings.Join(j.Texts, "")))
	}
	return 0
}
