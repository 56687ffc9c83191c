package wire

import (
	"bytes"
	"strings"
	"unicode/utf8"
	"unsafe"

	"github.com/tidwall/gjson"
)

// endOfStream is the data of a completion's last event.
const endOfStream = "[DONE]"

// parseOutline is gjson.ParseBytes without the copy, which a stream would pay for at every
// event. The result is valid only until the outline changes, so clone any text that is kept.
func parseOutline(o *outline) gjson.Result {
	return gjson.Parse(unsafe.String(unsafe.SliceData(o.text), len(o.text)))
}

// readMessage takes the JSON answer, or the event, that has just become whole.
func (c *content) readMessage() {
	first := !c.hasBegun()
	c.begin()
	message := parseOutline(&c.message)
	if message.Raw == endOfStream {
		c.empty = c.empty || first
		c.finished = true
		c.complete = true
		return
	}

	isError := c.readMembers(firstIfList(message))
	c.reported = c.reported || isError
	// If the model has run, this is an answer that ended badly, and not an error in place of one.
	if first && isError && count(message.Get("usage.completion_tokens")) == 0 {
		c.openingError = bytes.Clone(c.message.text)
	}
	if c.framing == bareJSON && message.IsObject() {
		c.finished = true
		c.complete = first && !c.call.Stream && c.format != declaredSocket
	}
}

// readUnfinished takes what has come of a message that will never be whole.
func (c *content) readUnfinished() {
	if !c.message.isOpen() {
		return
	}
	message := parseOutline(&c.message)
	if usage := message.Get("usage"); gjson.Valid(usage.Raw) {
		c.result.readUsage(usage)
	}
}

// firstIfList unwraps the list in which Vertex AI may put an error.
func firstIfList(message gjson.Result) gjson.Result {
	if message.IsArray() {
		return message.Get("0")
	}
	return message
}

// readMembers reads the outer members of a message in one pass, and reports whether it is an error.
func (c *content) readMembers(message gjson.Result) (isError bool) {
	var id, eventType string
	r := &c.result
	message.ForEach(func(key, value gjson.Result) bool {
		switch key.Str {
		case "id":
			id = value.Str
		case "type":
			eventType = value.Str
		case "model":
			setOnce(&r.Model, value.Str)
		case "conversation_id":
			setOnce(&r.Conversation, value.Str)
		case "outputs": // A conversation names its model in the entries that the model wrote.
			setOnce(&r.Model, value.Get(`#(model%"?*").model`).Str)
		case "choices":
			value.ForEach(c.readChoice)
		case "usage":
			r.readUsage(value)
		case "usage_info":
			r.Pages = count(value.Get("pages_processed"))
		case "object":
			isError = isError || value.Str == "error"
		case "error":
			isError = isError || describesError(value)
		}
		return true
	})

	if eventType == "" { // The id of a typed event names an entry or a tool call.
		setOnce(&r.ID, id)
	}
	if strings.HasSuffix(eventType, ".delta") {
		c.countDelta(message)
	}
	c.finished = c.finished || r.Reported || eventType == "conversation.response.done"
	return isError || eventType == "error" || eventType == "conversation.response.error"
}

// describesError reports whether the value of an "error" member says anything. Some answers have a null or empty one.
func describesError(value gjson.Result) bool {
	return value.Str != "" || len(value.Map()) > 0
}

func setOnce(name *string, value string) {
	if *name == "" {
		*name = strings.Clone(CleanName(value))
	}
}

func (c *content) readChoice(_, choice gjson.Result) bool {
	choice.ForEach(func(key, value gjson.Result) bool {
		switch key.Str {
		case "delta":
			c.countDelta(value)
		case "finish_reason":
			c.finishChoice(value.Str)
		}
		return true
	})
	return true
}

func (c *content) finishChoice(reason string) {
	if reason == "" {
		return
	}
	if len(c.result.FinishReasons) < maxChoices {
		c.result.FinishReasons = append(c.result.FinishReasons, strings.Clone(CleanName(reason)))
	}
	c.choicesDone++
	c.finished = c.finished || c.choicesDone >= c.call.Choices
	c.reported = c.reported || reason == "error"
}

// countDelta reckons the tokens that a stream has brought, in case it ends before its usage.
// A delta is one token, whatever it holds, unless its content is longer than a word.
func (c *content) countDelta(delta gjson.Result) {
	const longestToken, bytesPerToken = 12, 4
	text := textOf(delta.Get("content"))
	if utf8.RuneCountInString(text) <= longestToken {
		c.result.Streamed++
		return
	}
	c.result.Streamed += (int64(len(text)) + c.message.cut) / bytesPerToken
	c.message.cut = 0 // Another choice of the same event must not count it again.
}

// textOf returns the text of a delta's content, which is a string or typed chunks, as of reasoning.
func textOf(content gjson.Result) string {
	content = firstIfList(content)
	if !content.IsObject() {
		return content.Str
	}
	if thinking := content.Get("thinking"); thinking.Exists() {
		return textOf(thinking)
	}
	return content.Get("text").Str
}
