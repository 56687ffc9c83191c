// Command mistralgo uses the transport with gage-technologies/mistral-go, which
// langchaingo wraps, against a fake API.
package main

import (
	"net/http"

	"github.com/gage-technologies/mistral-go"

	"github.com/mistralrate/mistralrate"
	"github.com/mistralrate/mistralrate/examples/sdks/internal/fake"
)

func main() {
	// This SDK takes no HTTP client. In production the host is api.mistral.ai.
	http.DefaultTransport = mistralrate.NewTransport(nil, mistralrate.WithHosts("127.0.0.1"))
	fake.Run(connect)
}

type client struct{ sdk *mistral.MistralClient }

func connect(url string) fake.Client {
	// One attempt and no timeout: the transport retries, and a call may queue for minutes.
	return client{mistral.NewMistralClient("your key", url, 1, -1)}
}

var hello = []mistral.ChatMessage{{Role: mistral.RoleUser, Content: "Hello"}}

func (c client) Chat() (string, error) {
	resp, err := c.sdk.Chat("mistral-small-latest", hello, nil)
	if err != nil {
		return "", err
	}
	return resp.Choices[0].Message.Content, nil
}

func (c client) Stream() (text string, _ error) {
	chunks, err := c.sdk.ChatStream("mistral-small-latest", hello, nil)
	if err != nil {
		return "", err
	}
	for chunk := range chunks {
		if chunk.Error != nil {
			return text, chunk.Error
		}
		text += chunk.Choices[0].Delta.Content
	}
	return text, nil
}

func (c client) Embed() (int, error) {
	resp, err := c.sdk.Embeddings("mistral-embed", []string{"Hello"})
	if err != nil {
		return 0, err
	}
	return len(resp.Data[0].Embedding), nil
}
