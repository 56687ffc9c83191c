// Package demo holds what the examples share: a bare client, which stands
// in for an SDK, and a progress bar.
package demo

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/http"
	"strings"

	"github.com/tidwall/gjson"
)

// Where the real API is, and the route and model that the examples use.
const (
	RealURL   = "https://api.mistral.ai"
	ChatRoute = "/v1/chat/completions"
	Model     = "mistral-small-latest"
)

const maxResponse = 64 << 20

// A Client calls the API.
type Client struct {
	HTTP            *http.Client
	URL, Key, Model string
	Stream          bool
}

// A StatusError is a response whose status is not 200.
type StatusError struct {
	Status int
	text   string
}

func (e *StatusError) Error() string { return e.text }

type message struct {
	Role    string `json:"role"`
	Content string `json:"content"`
}

// Chat returns the answer to prompt.
func (c Client) Chat(ctx context.Context, prompt string) (string, error) {
	body, err := c.Post(ctx, ChatRoute, c.ChatBody(prompt))
	if err != nil {
		return "", err
	}
	if !c.Stream {
		return Answer(body)
	}
	var text strings.Builder
	for line := range bytes.Lines(body) {
		text.WriteString(gjson.GetBytes(bytes.TrimPrefix(line, []byte("data:")), "choices.0.delta.content").Str)
	}
	return text.String(), nil
}

// ChatBody returns the request that asks prompt.
func (c Client) ChatBody(prompt string) []byte {
	body, _ := json.Marshal(struct { // strings and a bool always marshal
		Model    string    `json:"model"`
		Stream   bool      `json:"stream"`
		Messages []message `json:"messages"`
	}{c.Model, c.Stream, []message{{"user", prompt}}})
	return body
}

// Post sends body to route, and returns the body of a successful response.
func (c Client) Post(ctx context.Context, route string, body []byte) ([]byte, error) {
	req, err := http.NewRequestWithContext(ctx, http.MethodPost, strings.TrimRight(c.URL, "/")+route, bytes.NewReader(body))
	if err != nil {
		return nil, err
	}
	req.Header = http.Header{"Authorization": {"Bearer " + c.Key}, "Content-Type": {"application/json"}}
	resp, err := c.HTTP.Do(req)
	if err != nil {
		return nil, err
	}
	defer func() { _ = resp.Body.Close() }()
	switch body, err = io.ReadAll(io.LimitReader(resp.Body, maxResponse+1)); {
	case err != nil:
		return nil, err
	case resp.StatusCode != http.StatusOK:
		return nil, &StatusError{resp.StatusCode, fmt.Sprintf("%s: %.300s", resp.Status, body)}
	case len(body) > maxResponse:
		return nil, fmt.Errorf("the response is over %d MiB", maxResponse>>20)
	}
	return body, nil
}

// Answer returns the text of a chat's response.
func Answer(response []byte) (string, error) {
	if gjson.GetBytes(response, `choices.#(finish_reason=="error")`).Exists() {
		return "", errors.New(`the model failed before it finished: finish_reason is "error"`)
	}
	choice := gjson.GetBytes(response, "choices.0")
	reply := choice.Get("message")
	// When Mistral runs a tool, the choice lists every turn, and the model's last one is the reply.
	for _, turn := range choice.Get("messages").Array() {
		if turn.Get("role").Str != "tool" {
			reply = turn
		}
	}
	if !reply.IsObject() {
		return "", fmt.Errorf("the response holds no answer: %.300s", response)
	}
	answer := reply.Get("content")
	if !answer.IsArray() {
		return answer.String(), nil
	}
	// A model that reasons answers in chunks, of which its thinking is one.
	var text strings.Builder
	for _, chunk := range answer.Array() {
		text.WriteString(chunk.Get("text").Str)
	}
	return text.String(), nil
}
