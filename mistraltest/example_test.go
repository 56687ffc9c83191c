package mistraltest_test

import (
	"context"
	"encoding/json"
	"fmt"
	"log"
	"net/http"
	"strings"
	"time"

	"github.com/mistralrate/mistralrate/mistraltest"
)

// To test an agent, play the model: read each request, and supply its answer.
func Example_agent() {
	model := func(call mistraltest.Call) mistraltest.Reply {
		var request struct {
			Messages []struct{ Role, Content string }
		}
		if err := json.Unmarshal(call.Body, &request); err != nil {
			log.Fatal(err)
		}
		last := request.Messages[len(request.Messages)-1]

		reply := mistraltest.DefaultReply(call) // This counts the tokens.
		if last.Role == "tool" {
			reply.Text = "It is " + last.Content + "."
			return reply
		}
		reply.Text = ""
		reply.Finish = &mistraltest.Finish{
			ToolCalls: []mistraltest.ToolCall{{Name: "weather", Arguments: `{"city":"Arles"}`}},
		}
		return reply
	}
	api := mistraltest.NewServer(mistraltest.Config{Reply: model})

	// Give this client to the agent's SDK. The calls below stand in for the agent.
	client := &http.Client{Transport: api}
	printAnswer(client, `{"model":"m","messages":[{"role":"user","content":"Is it calm in Arles?"}]}`)
	printAnswer(client, `{"model":"m","messages":[{"role":"tool","content":"windy"}]}`)
	// Output:
	// tool_calls: weather({"city":"Arles"})
	// stop: It is windy.
}

// No header shows these limits, and their 429s are bare.
func ExampleLimit_hidden() {
	api := mistraltest.NewServer(mistraltest.Config{Limits: []mistraltest.Limit{
		{Resource: mistraltest.Requests, Max: 6, Window: time.Second, Hidden: true},
		{Resource: mistraltest.InFlight, Max: 4, AllModels: true},
	}})
	printAnswer(&http.Client{Transport: api}, `{"model":"m"}`)
	// Output: stop: Bonjour from the fake API.
}

// printAnswer sends a chat, and prints its finish reason, text and tool calls.
func printAnswer(client *http.Client, body string) {
	req, err := http.NewRequestWithContext(context.Background(), http.MethodPost, "http://127.0.0.1/v1/chat/completions", strings.NewReader(body))
	if err != nil {
		log.Fatal(err)
	}
	resp, err := client.Do(req)
	if err != nil {
		log.Fatal(err)
	}
	var completion struct {
		Choices []struct {
			Reason  string `json:"finish_reason"`
			Message struct {
				Content   string
				ToolCalls []struct {
					Function struct{ Name, Arguments string }
				} `json:"tool_calls"`
			}
		}
	}
	err = json.NewDecoder(resp.Body).Decode(&completion)
	_ = resp.Body.Close()
	if err != nil {
		log.Fatal(err)
	}

	choice := completion.Choices[0]
	fmt.Print(choice.Reason, ": ", choice.Message.Content)
	for _, call := range choice.Message.ToolCalls {
		fmt.Printf("%s(%s)", call.Function.Name, call.Function.Arguments)
	}
	fmt.Println()
}
