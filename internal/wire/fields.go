package wire

import (
	"hash/maphash"
	"slices"
	"strconv"
)

// Fields are the parts of a request body that bear on its cost, or that its span shows.
type Fields struct {
	Model     string
	ModelAt   Span // of its JSON value, quotes included; zero unless that alone chooses the model
	Agent     string
	Stream    bool
	MaxTokens int64 // of each choice; zero if absent
	Choices   int64 // zero if absent
	Seed      int64
	Seeded    bool
	Output    string // "json" or "text", if the request names a response format
	Text      int64  // bytes of text, however they are escaped or spaced
	Media     int    // images, recordings and documents

	// Hidden says that the prompt has tokens that the body does not show: a file
	// or document, a stored history, an agent's instructions, what the server's
	// tools fetch, or a part of the body that could not be read.
	Hidden bool

	// Prefixes are digests of the messages up to the end of each of the last
	// maxPrefixes, oldest first. A request extends an earlier one if that one's
	// last digest is among them. They mean nothing to another process.
	Prefixes []uint64

	input field // the key that holds the prompt, if any does
	acts  bool  // the server may run a tool that has effects
}

// A Span is the bytes of a body from Start up to End.
type Span struct{ Start, End int64 }

const maxPrefixes = 16

var prefixSeed = maphash.MakeSeed()

// A field is a JSON key that matters.
type field uint8

const (
	otherField field = iota
	modelField
	agentField
	streamField
	maxTokensField
	choicesField
	seedField
	argsField
	formatField
	messagesField
	promptField
	inputField
	documentField
	toolsField
	typeField
	connectorField
	mediaField
	documentURLField
	fileField
)

func fieldOf(key []byte) field {
	switch string(key) {
	case "model":
		return modelField
	case "agent_id":
		return agentField
	case "stream":
		return streamField
	case "max_tokens", "max_completion_tokens":
		return maxTokensField
	case "n":
		return choicesField
	case "random_seed", "seed":
		return seedField
	case "completion_args":
		return argsField
	case "response_format":
		return formatField
	case "messages":
		return messagesField
	case "prompt":
		return promptField
	case "input", "inputs", "tool_confirmations":
		return inputField
	case "document":
		return documentField
	case "tools":
		return toolsField
	case "type":
		return typeField
	case "connector_id":
		return connectorField
	case "image_url", "input_audio", "audio_url":
		return mediaField
	case "document_url", "file_data":
		return documentURLField
	case "file_id", "file_url":
		return fileField
	}
	return otherField
}

// startSection notes a key of the outer object.
func (s *scanner) startSection() {
	s.section = s.key
	s.inMessages = s.key == messagesField
	switch s.key {
	case messagesField:
		s.messages.SetSeed(prefixSeed)
		s.input = s.key
		s.Prefixes = nil
	case promptField, inputField, documentField:
		if s.input == otherField {
			s.input = s.key
		}
	}
}

func (f *Fields) addPrefix(digest uint64) {
	if len(f.Prefixes) == maxPrefixes {
		f.Prefixes = slices.Delete(f.Prefixes, 0, 1)
	}
	f.Prefixes = append(f.Prefixes, digest)
}

// amongSettings reports whether the scanner is in the outer object, or in a conversation's arguments.
func (s *scanner) amongSettings() bool {
	return s.depth == 1 || (s.depth == 2 && s.section == argsField)
}

// readValue takes the string, number or literal that has just ended under a key that matters.
func (s *scanner) readValue() {
	switch {
	case s.depth == 1:
		s.readOuterValue()
	case s.amongSettings():
		s.readSetting()
	case s.depth == s.inFormat:
		s.readFormat()
	case s.section == toolsField:
		s.readTool()
	case s.key == fileField && s.hasString():
		s.Hidden = true
	}
}

// hasString reports whether the value is a string that is not empty.
func (s *scanner) hasString() bool { return s.length > 0 }

func (s *scanner) readOuterValue() {
	switch {
	case s.key == modelField && s.hasString():
		s.Model = string(s.decodedToken())
		s.ModelAt = s.quoted
	case s.key == agentField && s.hasString():
		s.Agent = string(s.decodedToken())
	case s.key == streamField:
		s.Stream = string(s.token) == "true"
	case s.key == choicesField:
		setCount(&s.Choices, s.token, maxN)
	default:
		s.readSetting()
	}
}

// readSetting takes a value that a conversation has among its arguments, and other calls in the outer object.
func (s *scanner) readSetting() {
	switch s.key {
	case maxTokensField:
		setCount(&s.MaxTokens, s.token, MaxCount)
	case seedField:
		if seed, err := strconv.ParseInt(string(s.token), 10, 64); err == nil {
			s.Seed = seed
			s.Seeded = true
		}
	}
}

// maxN keeps Choices times MaxTokens far from overflow.
const maxN = 1 << 16

func setCount(count *int64, value []byte, limit float64) {
	n, err := strconv.ParseFloat(string(value), 64)
	if err == nil && n >= 1 && n < limit {
		*count = int64(n)
	}
}

func (s *scanner) readFormat() {
	if s.key != typeField {
		return
	}
	switch string(s.decodedToken()) {
	case "json_object", "json_schema":
		s.Output = "json"
	case "text":
		s.Output = "text"
	}
}

// readTool takes a value somewhere in the list of tools.
func (s *scanner) readTool() {
	const toolDepth = 3 // What lies deeper is a function's schema.
	if s.depth != toolDepth || !s.hasString() {
		return
	}
	switch s.key {
	case connectorField:
		s.Hidden = true
		s.acts = true
	case typeField:
		kind := string(s.decodedToken())
		if kind == "function" { // The caller runs it.
			return
		}
		s.Hidden = true
		s.acts = s.acts || !NamesTool(kind) // A kind of tool that is not yet known may do anything.
	}
}

// startsMedia reports whether the value that begins here is an image or the like.
// A tool's schema may name a property so, which costs an allowance too many.
func (s *scanner) startsMedia() bool {
	isMedia := s.key == mediaField || s.key == documentURLField
	return isMedia && s.inValue && s.inMedia == 0
}

func (s *scanner) countMedia() {
	s.Media++
	if s.key == documentURLField && s.section != toolsField {
		s.Hidden = true // It may have any number of pages.
	}
}
