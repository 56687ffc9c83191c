// Package demo holds what the examples share: a bare chat client, which stands
// in for an SDK, and a progress bar.
package demo

import (
	"bytes"
	"context"
	"encoding/json"
	"fmt"
	"io"
	"net/http"
	"strings"

	"github.com/tidwall/gjson"
)

// Where the real API is, and the model that the examples use.
const (
	RealURL = "https://api.mistral.ai"
	Model   = "mistral-small-latest"
)

const maxResponse = 16 << 20

// A Client sends chats.
type Client struct {
	HTTP            *http.Client
	URL, Key, Model string
	Stream          bool
}

type message struct {
	Role    string `json:"role"`
	Content string `json:"content"`
}

// Chat returns the answer to prompt.
func (c Client) Chat(ctx context.Context, prompt string) (string, error) {
	body, err := json.Marshal(struct {
		Model    string    `json:"model"`
		Stream   bool      `json:"stream"`
		Messages []message `json:"messages"`
	}{c.Model, c.Stream, []message{{"user", prompt}}})
	if err != nil {
		return "", err
	}
	req, err := http.NewRequestWithContext(ctx, http.MethodPost, strings.TrimRight(c.URL, "/")+"/v1/chat/completions", bytes.NewReader(body))
	if err != nil {
		return "", err
	}
	req.Header = http.Header{"Authorization": {"Bearer " + c.Key}, "Content-Type": {"application/json"}}
	resp, err := c.HTTP.Do(req)
	if err != nil {
		return "", err
	}
	defer func() { _ = resp.Body.Close() }()
	if body, err = io.ReadAll(io.LimitReader(resp.Body, maxResponse)); err != nil {
		return "", err
	}
	if resp.StatusCode != http.StatusOK {
		return "", fmt.Errorf("%s: %.300s", resp.Status, body)
	}
	if c.Stream {
		var text strings.Builder
		for line := range bytes.Lines(body) {
			text.WriteString(gjson.GetBytes(bytes.TrimPrefix(line, []byte("data:")), "choices.0.delta.content").Str)
		}
		return text.String(), nil
	}
	answer := gjson.GetBytes(body, "choices.0.message.content")
	if !answer.Exists() {
		return "", fmt.Errorf("the response holds no answer: %.300s", body)
	}
	return answer.String(), nil
}
