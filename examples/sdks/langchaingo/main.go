// Command langchaingo uses the transport with both of tmc/langchaingo's ways to
// Mistral, llms/mistral and llms/openai, against a fake API.
package main

import (
	"context"
	"log"
	"net/http"

	"github.com/tmc/langchaingo/embeddings"
	"github.com/tmc/langchaingo/llms"
	"github.com/tmc/langchaingo/llms/mistral"
	"github.com/tmc/langchaingo/llms/openai"

	"github.com/mistralrate/mistralrate"
	"github.com/mistralrate/mistralrate/examples/sdks/internal/fake"
)

func main() {
	fake.Run(connectOpenAI)

	// llms/mistral takes no HTTP client. In production the host is api.mistral.ai.
	http.DefaultTransport = mistralrate.NewTransport(nil, mistralrate.WithHosts("127.0.0.1"))
	fake.Run(connectMistral)
}

func connectMistral(url string) fake.Client {
	llm, err := mistral.New(
		mistral.WithEndpoint(url), // https://api.mistral.ai
		mistral.WithAPIKey("your key"),
		mistral.WithModel("mistral-small-latest"),
		// One attempt and no timeout: the transport retries, and a call may queue for minutes.
		mistral.WithMaxRetries(1), mistral.WithTimeout(-1))
	if err != nil {
		log.Fatal(err)
	}
	return client{llm, llm}
}

func connectOpenAI(url string) fake.Client {
	llm, err := openai.New(
		openai.WithBaseURL(url+"/v1"), // https://api.mistral.ai/v1
		openai.WithToken("your key"),
		openai.WithModel("mistral-small-latest"),
		openai.WithEmbeddingModel("mistral-embed"),
		openai.WithHTTPClient(&http.Client{Transport: mistralrate.NewTransport(nil)}))
	if err != nil {
		log.Fatal(err)
	}
	return client{llm, llm}
}

type client struct {
	model    llms.Model
	embedder embeddings.EmbedderClient
}

func (c client) Chat() (string, error) {
	return llms.GenerateFromSinglePrompt(context.Background(), c.model, "Hello")
}

func (c client) Stream() (text string, _ error) {
	_, err := llms.GenerateFromSinglePrompt(context.Background(), c.model, "Hello",
		llms.WithStreamingFunc(func(_ context.Context, chunk []byte) error {
			text += string(chunk)
			return nil
		}))
	return text, err
}

func (c client) Embed() (int, error) {
	vectors, err := c.embedder.CreateEmbedding(context.Background(), []string{"Hello"})
	if err != nil {
		return 0, err
	}
	return len(vectors[0]), nil
}
