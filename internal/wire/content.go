package wire

import (
	"bytes"
	"net/http"
	"strings"
	"time"
)

// A format is what a response's headers say that its body holds.
type format int

const (
	undeclared format = iota
	declaredJSON
	declaredEvents
	declaredBinary
	declaredSocket
	declaredOther // such as plain text
)

func formatOf(resp *http.Response) format {
	contentType := strings.ToLower(HeaderValue(resp.Header, "Content-Type"))
	switch {
	case resp.StatusCode == http.StatusSwitchingProtocols:
		return declaredSocket
	case contentType == "":
		return undeclared
	case strings.HasPrefix(contentType, "text/event-stream"):
		return declaredEvents
	case strings.HasPrefix(contentType, "audio/"), strings.HasPrefix(contentType, "application/octet-stream"):
		return declaredBinary
	case strings.Contains(contentType, "json"):
		return declaredJSON
	}
	return declaredOther
}

// promisesContent reports whether an empty body would be a failure.
func (f format) promisesContent() bool { return f == declaredJSON || f == declaredEvents }

// IsStream reports whether resp is a stream of events.
func IsStream(resp *http.Response) bool { return formatOf(resp) == declaredEvents }

// A framing is how a body holds its messages. Gateways mislabel bodies, so the first byte has a say.
type framing int

const (
	undecided framing = iota // only white space has come
	bareJSON
	inEvents
	inFrames
	opaque // the rest is passed on unread, and nothing is concluded from it
)

// A content reads the uncompressed bytes of an answer as they come. A JSON answer is one
// message, and a stream or a socket has many. Each is outlined and then read with gjson,
// so the time is linear and the memory is bounded, however the bytes are cut.
type content struct {
	call   *Request
	format format

	framing framing
	events  eventSplitter
	frames  frameSplitter
	message outline
	inProse bool // the rest of the message is not JSON

	result       Result
	openingError []byte // the first message, if it was an error in place of an answer
	empty        bool   // the first message was the stream's end
	choicesDone  int64  // how many choices have given their finish reason

	hasBegun      bool // enough has come to tell an answer from an error in its place
	isStream      bool // its label says so, or an event or a delta has come
	sawError      bool // a message has reported an error
	sawFinish     bool // the last choice's finish reason, a closing event or a whole JSON answer has come
	sawFinalUsage bool // a usage has come, and no delta with it or since
	atLastByte    bool // [DONE] or the only JSON value has come, and nothing since
}

func newContent(call *Request, f format) content {
	c := content{call: call, format: f, isStream: f == declaredEvents}
	if call.Operation == "" || f == declaredBinary {
		c.framing = opaque // A downloaded file may hold the usage and errors of other calls.
	}
	return c
}

func (c *content) begin() {
	if !c.hasBegun {
		c.hasBegun = true
		c.result.FirstContent = time.Now()
	}
}

// modelHasStopped reports whether the model has said all that it will. A usage or [DONE] may still follow.
func (c *content) modelHasStopped() bool { return c.sawFinish || c.sawFinalUsage }

// Write takes the next piece of the body. It never fails.
func (c *content) Write(p []byte) (int, error) {
	size := len(p)
	if c.framing == undecided {
		p = trimPadding(p)
	}
	if len(p) == 0 {
		return size, nil
	}
	if c.framing == undecided {
		c.chooseFraming(p[0])
	}
	switch c.framing {
	case bareJSON:
		c.readData(p)
	case inEvents:
		c.events.split(p, c)
	case inFrames:
		c.frames.split(p, c)
	default:
		c.begin()
	}
	return size, nil
}

// trimPadding drops the white space and the byte-order mark, or any part of one, that p starts with.
func trimPadding(p []byte) []byte {
	for len(p) > 0 && strings.IndexByte(jsonSpace+"\uFEFF", p[0]) >= 0 {
		p = p[1:]
	}
	return p
}

const jsonSpace = " \t\r\n"

func opensJSON(first byte) bool { return first == '{' || first == '[' }

func (c *content) chooseFraming(first byte) {
	switch {
	case opensJSON(first):
		c.framing = bareJSON
	case c.format == declaredSocket:
		c.framing = inFrames
	case c.format == declaredEvents:
		c.framing = inEvents
	default:
		// It may be a stream with the wrong label. If it is other text, no event will ever come.
		c.framing = inEvents
		c.begin()
	}
}

// readData reads a JSON value as soon as it is whole, since not every server ends its last event.
func (c *content) readData(p []byte) {
	for !c.inProse {
		if !c.message.isOpen() {
			p = bytes.TrimLeft(p, jsonSpace)
		}
		if len(p) == 0 {
			return
		}
		c.atLastByte = false
		if !c.message.isOpen() && !opensJSON(p[0]) {
			c.inProse = true
			c.begin()
			return
		}
		p = c.message.write(p)
		if !c.message.isOpen() {
			c.readMessage()
			c.message.reset()
		}
	}
}

func (c *content) endMessage() {
	if c.message.isOpen() { // It only looked like JSON.
		c.message.reset()
		c.begin()
	}
	c.inProse = false
}

func (c *content) noteError() { c.sawError = true }

// stopsShort reports whether the answer would be unfinished if the body ended here.
func (c *content) stopsShort() bool {
	if c.modelHasStopped() || c.framing == opaque {
		return false
	}
	if c.isStream {
		return true
	}
	// Plain text may open a bracket and never close it.
	return c.framing == bareJSON && c.message.isOpen() && c.format != declaredOther
}
