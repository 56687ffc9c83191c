package main

import (
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/tidwall/gjson"

	"github.com/mistralrate/mistralrate/examples/internal/demo"
)

// routes are all that a file may spend the key on.
var routes = []string{
	demo.ChatRoute, "/v1/embeddings", "/v1/fim/completions", "/v1/agents/completions", "/v1/ocr",
	"/v1/moderations", "/v1/chat/moderations", "/v1/classifications", "/v1/chat/classifications",
}

// parseBatchFile reads Mistral's batch format: {"custom_id": …, "body": {…}} on each line. The id is optional.
func parseBatchFile(text string, o options) ([]job, error) {
	var jobs []job
	for n, line := range lines(text) {
		j, err := parseRequest(line, o)
		if err != nil {
			return nil, fmt.Errorf("line %d: %w", n, err)
		}
		j.Line = n
		jobs = append(jobs, j)
	}
	return jobs, nil
}

func parseRequest(line string, o options) (job, error) {
	if err := json.Unmarshal([]byte(line), new(json.RawMessage)); err != nil {
		return job{}, fmt.Errorf("not one whole JSON object: %w", err)
	}
	id, err := parseID(line)
	if err != nil {
		return job{}, err
	}
	var body map[string]json.RawMessage
	err = json.Unmarshal([]byte(gjson.Get(line, "body").Raw), &body)
	if err != nil || len(body) == 0 {
		return job{}, errors.New(`no "body" that is an object with the request: a line is {"custom_id": …, "body": {…}}`)
	}

	route := cmp.Or(gjson.Get(line, "url").String(), o.endpoint, demo.ChatRoute)
	if !slices.Contains(routes, route) {
		return job{}, fmt.Errorf("the route %q is not one of %s", route, strings.Join(routes, ", "))
	}
	if route == demo.ChatRoute && !gjson.ParseBytes(body["messages"]).IsArray() {
		return job{}, errors.New(`the body has no list of "messages": if it is not a chat, name its route, as in -endpoint /v1/embeddings`)
	}
	namesModel := gjson.ParseBytes(body["model"]).String() != "" || body["agent_id"] != nil
	if !namesModel {
		if route != demo.ChatRoute && o.model == demo.Model {
			return job{}, fmt.Errorf("the body names no model: give one for %s in -model", route)
		}
		body["model"], _ = json.Marshal(o.model) // a string always marshals
	}
	// A result is written whole, so a stream would gain nothing.
	delete(body, "stream")
	delete(body, "stream_options")

	request, err := json.Marshal(body)
	return job{ID: id, route: route, body: request}, err
}

// parseID returns a line's custom_id, or nil if it has none. A rerun needs none: it goes by the line and the digest.
func parseID(line string) (json.RawMessage, error) {
	id := gjson.Get(line, "custom_id")
	switch id.Type {
	case gjson.Null: // It is null or absent.
		return nil, nil
	case gjson.String, gjson.Number:
		return json.RawMessage(id.Raw), nil
	}
	return nil, fmt.Errorf(`the "custom_id" %.50s is neither a string nor a number`, id.Raw)
}
