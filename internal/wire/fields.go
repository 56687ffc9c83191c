package wire

import (
	"hash/maphash"
	"slices"
	"strconv"
)

// Fields are the parts of a request body that bear on its cost.
type Fields struct {
	Model     string
	ModelAt   Span // of its JSON value, quotes included; zero unless that alone chooses the model
	Agent     string
	Stream    bool
	MaxTokens int64 // of each choice; zero if absent
	Choices   int64 // zero if absent
	Seed      int64
	Seeded    bool
	Text      int64 // bytes of text, however they are escaped or spaced
	Media     int   // images, recordings and documents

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
	s.section, s.inMessages = s.key, s.key == messagesField
	switch s.key {
	case messagesField:
		s.messages.SetSeed(prefixSeed)
		s.input, s.Prefixes = s.key, nil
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

// readSetting takes the value that has just ended in the outer object, or in a conversation's arguments.
func (s *scanner) readSetting() {
	value, isString := s.decodedToken(), s.length > 0
	switch {
	case s.key == modelField && isString:
		s.Model, s.ModelAt = string(value), s.quoted
	case s.key == agentField && isString:
		s.Agent = string(value)
	case s.key == streamField:
		s.Stream = string(value) == "true"
	case s.key == maxTokensField:
		setCount(&s.MaxTokens, value, MaxCount)
	case s.key == choicesField:
		setCount(&s.Choices, value, maxN)
	case s.key == seedField:
		if seed, err := strconv.ParseInt(string(value), 10, 64); err == nil {
			s.Seed, s.Seeded = seed, true
		}
	}
}

// maxN keeps Choices times MaxTokens far from overflow.
const maxN = 1 << 16

func setCount(count *int64, value []byte, limit float64) {
	if n, err := strconv.ParseFloat(string(value), 64); err == nil && n >= 1 && n < limit {
		*count = int64(n)
	}
}

// readTool takes the value that has just ended somewhere in the list of tools.
func (s *scanner) readTool() {
	const toolDepth = 3 // what lies deeper is a function's schema
	if s.depth != toolDepth || s.length == 0 || s.key != typeField && s.key != connectorField {
		return
	}
	kind := string(s.decodedToken())
	if s.key == typeField && kind == "function" { // the caller runs it
		return
	}
	// A kind of tool that is not yet known may do anything.
	s.Hidden, s.acts = true, s.acts || s.key == connectorField || !NamesTool(kind)
}
