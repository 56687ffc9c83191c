// Command goopenai uses the transport with sashabaranov/go-openai, against a fake API.
package main

import (
	"context"
	"errors"
	"io"
	"net/http"

	"github.com/sashabaranov/go-openai"

	"github.com/mistralrate/mistralrate"
	"github.com/mistralrate/mistralrate/examples/sdks/internal/fake"
)

func main() { fake.Run(connect) }

type client struct{ sdk *openai.Client }

func connect(url string) fake.Client {
	config := openai.DefaultConfig("your key")
	config.BaseURL = url + "/v1" // https://api.mistral.ai/v1
	config.HTTPClient = &http.Client{Transport: mistralrate.NewTransport(nil)}
	return client{openai.NewClientWithConfig(config)}
}

var hello = openai.ChatCompletionRequest{Model: "mistral-small-latest", Messages: []openai.ChatCompletionMessage{{Role: "user", Content: "Hello"}}}

func (c client) Chat() (string, error) {
	resp, err := c.sdk.CreateChatCompletion(context.Background(), hello)
	if err != nil {
		return "", err
	}
	return resp.Choices[0].Message.Content, nil
}

func (c client) Stream() (text string, _ error) {
	stream, err := c.sdk.CreateChatCompletionStream(context.Background(), hello)
	if err != nil {
		return "", err
	}
	defer func() { _ = stream.Close() }()
	for {
		chunk, err := stream.Recv()
		if errors.Is(err, io.EOF) {
			return text, nil
		} else if err != nil {
			return text, err
		}
		text += chunk.Choices[0].Delta.Content
	}
}

func (c client) Embed() (int, error) {
	resp, err := c.sdk.CreateEmbeddings(context.Background(), openai.EmbeddingRequest{Model: "mistral-embed", Input: []string{"Hello"}})
	if err != nil {
		return 0, err
	}
	return len(resp.Data[0].Embedding), nil
}
