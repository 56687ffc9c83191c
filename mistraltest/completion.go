package mistraltest

import (
	"cmp"
	"fmt"
	"slices"
	"time"
)

func completionBody(j *job, now time.Time) string {
	message := assistantMessage(j.reply.Text, j.toolCalls())
	choices := list(max(1, j.Choices), func(i int) string {
		return fmt.Sprintf(`{"index":%d,"finish_reason":%s,"message":%s}`, i, quote(j.finishReason()), message)
	})
	return fmt.Sprintf(`{%s,%s,"choices":%s}`, envelope(j, now, "chat.completion"), usage(j.reply), choices)
}

// completionEvents sends the tool calls whole, in the chunk that has the finish reason and the usage.
func completionEvents(j *job, now time.Time) events {
	head := envelope(j, now, "chat.completion.chunk")
	choices := func(text, moreOfDelta, finishReason string) string {
		return list(max(1, j.Choices), func(i int) string {
			return fmt.Sprintf(`{"index":%d,"delta":{"role":"assistant","content":%s%s},"finish_reason":%s}`, i, quote(text), moreOfDelta, finishReason)
		})
	}
	var toolCalls string
	if calls := j.toolCalls(); len(calls) > 0 {
		toolCalls = `,"tool_calls":` + toolCallList(calls)
	}
	lastChoices := choices("", toolCalls, string(quote(j.finishReason())))
	return events{
		word: func(word string) string {
			return fmt.Sprintf("data: {%s,\"choices\":%s}\n\n", head, choices(word, "", "null"))
		},
		last: []string{
			fmt.Sprintf("data: {%s,\"choices\":%s,%s}\n\n", head, lastChoices, usage(j.reply)),
			"data: [DONE]\n\n",
		},
	}
}

func assistantMessage(text string, calls []ToolCall) string {
	return fmt.Sprintf(`{"role":"assistant","tool_calls":%s,"content":%s}`, toolCallList(calls), quote(text))
}

func toolCallList(calls []ToolCall) string {
	if len(calls) == 0 {
		return "null"
	}
	return list(len(calls), func(i int) string {
		c := calls[i]
		return fmt.Sprintf(`{"id":%s,"type":"function","function":{"name":%s,"arguments":%s},"index":%d}`, quote(c.ID), quote(c.Name), quote(c.Arguments), i)
	})
}

// toolCalls returns those of j's reply, with their defaults filled in.
func (j *job) toolCalls() []ToolCall {
	if j.reply.Finish == nil {
		return nil
	}
	calls := slices.Clone(j.reply.Finish.ToolCalls)
	for i := range calls {
		// Mistral's ids are nine letters and digits.
		calls[i].ID = cmp.Or(calls[i].ID, fmt.Sprintf("%06dt%02d", j.Number, i))
		calls[i].Arguments = cmp.Or(calls[i].Arguments, "{}")
	}
	return calls
}

func (j *job) finishReason() string {
	finish := j.reply.Finish
	switch {
	case finish == nil:
		return "stop"
	case len(finish.ToolCalls) > 0:
		return cmp.Or(finish.Reason, "tool_calls")
	}
	return cmp.Or(finish.Reason, "stop")
}
