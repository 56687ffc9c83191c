package wire

import (
	"bytes"
	"slices"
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

// closingEvents are the types of event that end the streams that have no [DONE].
var closingEvents = []string{"conversation.response.done", "transcription.done", "transcript.text.done", "speech.audio.done"}

// A summary is what one message says of how the answer is going.
type summary struct {
	isError  bool
	hasDelta bool
	usage    gjson.Result
}

// readMessage takes the JSON answer, or the event, that has just become whole.
func (c *content) readMessage() {
	first := !c.hasBegun
	c.begin()
	message := parseOutline(&c.message)
	if message.Raw == endOfStream {
		c.empty = c.empty || first
		c.sawFinish = true
		c.atLastByte = true
		return
	}

	said := c.readMembers(firstIfList(message))
	showsStream := c.framing == inEvents || (c.call.Stream && said.hasDelta)
	c.isStream = c.isStream || showsStream
	c.sawError = c.sawError || said.isError
	// If the model has run, this is an answer that ended badly, and not an error in place of one.
	if first && said.isError && !countsOutput(said.usage) {
		c.openingError = bytes.Clone(c.message.text)
	}
	modelGoesOn := c.isStream && said.hasDelta && !c.sawFinish
	if modelGoesOn {
		c.readRunningUsage(said.usage)
		return
	}

	c.result.readUsage(said.usage)
	if said.usage.IsObject() {
		c.sawFinalUsage = c.result.Reported
	}
	if c.framing == bareJSON && message.IsObject() {
		c.sawFinish = true
		c.atLastByte = first && !c.call.Stream && c.format != declaredSocket
	}
}

// readRunningUsage takes the usage, if any, of an event after which the model goes on. Some hosts
// send one early, with zeros or the prompt alone. So a delta voids any usage that came before it,
// and one that comes with a delta counts only if it includes the output so far.
func (c *content) readRunningUsage(usage gjson.Result) {
	c.sawFinalUsage = false
	c.result.forgetTokens()
	if countsOutput(usage) {
		c.result.readUsage(usage)
	}
}

func countsOutput(usage gjson.Result) bool {
	return usage.IsObject() && count(usage.Get("completion_tokens")) > 0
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

// readMembers reads the outer members of a message in one pass.
func (c *content) readMembers(message gjson.Result) summary {
	var said summary
	var id, eventType string
	r := &c.result
	streamedBefore := r.Streamed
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
			said.usage = value
		case "usage_info":
			r.Pages = count(value.Get("pages_processed"))
		case "object":
			said.isError = said.isError || value.Str == "error"
		case "error":
			said.isError = said.isError || describesError(value)
		}
		return true
	})

	if eventType == "" { // The id of a typed event names an entry or a tool call.
		setOnce(&r.ID, id)
	}
	if strings.HasSuffix(eventType, ".delta") {
		c.countDelta(message)
	}
	c.sawFinish = c.sawFinish || slices.Contains(closingEvents, eventType)
	said.hasDelta = r.Streamed > streamedBefore
	said.isError = said.isError || eventType == "error" || eventType == "conversation.response.error"
	return said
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
	c.sawFinish = c.sawFinish || c.choicesDone >= c.call.Choices
	c.sawError = c.sawError || reason == "error"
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
