// Command openaigo uses the transport with openai/openai-go, against a fake API.
package main

import (
	"context"
	"net/http"

	"github.com/openai/openai-go/v3"
	"github.com/openai/openai-go/v3/option"

	"github.com/mistralrate/mistralrate"
	"github.com/mistralrate/mistralrate/examples/sdks/internal/fake"
)

func main() { fake.Run(connect) }

type client struct{ sdk openai.Client }

func connect(url string) fake.Client {
	return client{openai.NewClient(
		option.WithBaseURL(url+"/v1"), // https://api.mistral.ai/v1
		option.WithAPIKey("your key"),
		option.WithHTTPClient(&http.Client{Transport: mistralrate.NewTransport(nil)}),
	)}
}

var hello = openai.ChatCompletionNewParams{Model: "mistral-small-latest", Messages: []openai.ChatCompletionMessageParamUnion{openai.UserMessage("Hello")}}

func (c client) Chat() (string, error) {
	resp, err := c.sdk.Chat.Completions.New(context.Background(), hello)
	if err != nil {
		return "", err
	}
	return resp.Choices[0].Message.Content, nil
}

func (c client) Stream() (text string, _ error) {
	stream := c.sdk.Chat.Completions.NewStreaming(context.Background(), hello)
	defer func() { _ = stream.Close() }()
	for stream.Next() {
		text += stream.Current().Choices[0].Delta.Content
	}
	return text, stream.Err()
}

func (c client) Embed() (int, error) {
	resp, err := c.sdk.Embeddings.New(context.Background(),
		openai.EmbeddingNewParams{Model: "mistral-embed", Input: openai.EmbeddingNewParamsInputUnion{OfString: openai.String("Hello")}})
	if err != nil {
		return 0, err
	}
	return len(resp.Data[0].Embedding), nil
}
