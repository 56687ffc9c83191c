package main

import (
	"context"
	"encoding/json"
	"net/http"
	"testing"
	"testing/synctest"
	"time"

	"github.com/openai/openai-go/v3"
	"github.com/openai/openai-go/v3/option"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/mistralrate/mistralrate"
	"github.com/mistralrate/mistralrate/mistraltest"
)

// forecaster plays a model that asks its first tool about two cities, and then sums up the results.
func forecaster(t *testing.T) func(mistraltest.Call) mistraltest.Reply {
	t.Helper()
	return func(call mistraltest.Call) mistraltest.Reply {
		var request struct {
			Tools    []struct{ Function struct{ Name string } }
			Messages []struct{ Role, Content string }
		}
		assert.NoError(t, json.Unmarshal(call.Body, &request))

		reply := mistraltest.Reply{PromptTokens: 50, CompletionTokens: 20, Duration: 3 * time.Second}
		for _, message := range request.Messages {
			if message.Role == "tool" {
				reply.Text += message.Content
			}
		}
		if reply.Text == "" {
			tool := request.Tools[0].Function.Name
			reply.Finish = &mistraltest.Finish{ToolCalls: []mistraltest.ToolCall{
				{Name: tool, Arguments: `{"city":"Arles"}`},
				{Name: tool, Arguments: `{"city":"Sète"}`},
			}}
		}
		return reply
	}
}

// A turn asks the model once.
type turn func(context.Context, openai.Client, openai.ChatCompletionNewParams) (*openai.ChatCompletion, error)

func wholeTurn(ctx context.Context, sdk openai.Client, chat openai.ChatCompletionNewParams) (*openai.ChatCompletion, error) {
	return sdk.Chat.Completions.New(ctx, chat)
}

func streamedTurn(ctx context.Context, sdk openai.Client, chat openai.ChatCompletionNewParams) (*openai.ChatCompletion, error) {
	stream := sdk.Chat.Completions.NewStreaming(ctx, chat)
	defer func() { _ = stream.Close() }()
	var whole openai.ChatCompletionAccumulator
	for stream.Next() {
		whole.AddChunk(stream.Current())
	}
	return &whole.ChatCompletion, stream.Err()
}

// runAgent runs the tools that the model calls, until it answers.
func runAgent(t *testing.T, sdk openai.Client, ask turn) string {
	t.Helper()
	chat := hello
	chat.Tools = []openai.ChatCompletionToolUnionParam{openai.ChatCompletionFunctionTool(openai.FunctionDefinitionParam{Name: "weather"})}
	for {
		completion, err := ask(t.Context(), sdk, chat)
		require.NoError(t, err)
		choice := completion.Choices[0]
		if choice.FinishReason != "tool_calls" {
			return choice.Message.Content
		}
		require.Len(t, choice.Message.ToolCalls, 2)
		chat.Messages = append(chat.Messages, choice.Message.ToParam())
		for _, call := range choice.Message.ToolCalls {
			require.Equal(t, "weather", call.Function.Name)
			var arguments struct{ City string }
			require.NoError(t, json.Unmarshal([]byte(call.Function.Arguments), &arguments))
			chat.Messages = append(chat.Messages, openai.ToolMessage("Wind in "+arguments.City+". ", call.ID))
		}
	}
}

func TestAnAgentRunsAgainstTheFakeAPI(t *testing.T) {
	for name, ask := range map[string]turn{"whole": wholeTurn, "streamed": streamedTurn} {
		t.Run(name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				api := mistraltest.NewServer(mistraltest.Config{Limits: mistraltest.PerMinute(1, 1000), Reply: forecaster(t)})
				sdk := openai.NewClient(
					option.WithBaseURL("http://127.0.0.1/v1"),
					option.WithAPIKey("key"),
					option.WithHTTPClient(&http.Client{Transport: mistralrate.NewTransport(api)}),
				)
				start := time.Now()
				assert.Equal(t, "Wind in Arles. Wind in Sète. ", runAgent(t, sdk, ask))
				assert.GreaterOrEqual(t, time.Since(start), time.Minute+3*time.Second, "the second turn waits for the next minute")
				assert.Equal(t, int64(140), api.Counts().Tokens)
			})
		})
	}
}
