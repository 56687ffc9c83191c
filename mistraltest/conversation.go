package mistraltest

import (
	"fmt"
	"strings"
	"time"
)

func conversationBody(j *job, _ time.Time) string {
	var outputs []string
	if !j.onlyCallsTools() {
		outputs = append(outputs, entry("message.output", messageOutput(j, j.reply.Text)))
	}
	for _, call := range j.toolCalls() {
		outputs = append(outputs, entry("function.call", functionCall(call)))
	}
	return fmt.Sprintf(`{"object":"conversation.response","conversation_id":%s,"outputs":[%s],%s}`,
		quote(j.id), strings.Join(outputs, ","), usage(j.reply))
}

func conversationEvents(j *job, _ time.Time) events {
	var last []string
	for _, call := range j.toolCalls() {
		last = append(last, namedEvent("function.call.delta", functionCall(call)))
	}
	return events{
		first: namedEvent("conversation.response.started", fmt.Sprintf(`"conversation_id":%s`, quote(j.id))),
		word: func(word string) string {
			if j.onlyCallsTools() {
				return ""
			}
			return namedEvent("message.output.delta", messageOutput(j, word))
		},
		last: append(last, namedEvent("conversation.response.done", usage(j.reply))),
	}
}

func (j *job) onlyCallsTools() bool { return j.reply.Text == "" && len(j.toolCalls()) > 0 }

func entry(kind, members string) string {
	return fmt.Sprintf(`{"object":"entry","type":%q,%s}`, kind, members)
}

func messageOutput(j *job, text string) string {
	agent := []byte("null")
	if j.prompt.agent != "" {
		agent = quote(j.prompt.agent)
	}
	return fmt.Sprintf(`"id":"fake-%d","agent_id":%s,"model":%s,"role":"assistant","content":%s`, j.Number, agent, quote(j.Model), quote(text))
}

func functionCall(c ToolCall) string {
	return fmt.Sprintf(`"id":%s,"tool_call_id":%s,"name":%s,"arguments":%s`, quote("fc_"+c.ID), quote(c.ID), quote(c.Name), quote(c.Arguments))
}
