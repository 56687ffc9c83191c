package main

import (
	"bytes"
	"crypto/sha256"
	"encoding/hex"
	"encoding/json"
	"fmt"

	"github.com/mistralrate/mistralrate/examples/internal/demo"
)

// A job is one input. Its exported fields begin its result.
type job struct {
	Line   int             `json:"line"`
	ID     json.RawMessage `json:"custom_id,omitempty"`
	Prompt string          `json:"prompt,omitempty"` // empty for a line of a batch file
	Digest string          `json:"digest"`           // of the request, by which a rerun knows it

	route string
	body  []byte
}

// complete makes a prompt into a request, and takes the digest.
func (j *job) complete(o options) {
	if j.Prompt != "" {
		j.route = demo.ChatRoute
		j.body = demo.Client{Model: o.model}.ChatBody(j.Prompt)
	}
	// With -fake in it, a trial's answers never pass for real ones. Files of
	// results hold this digest, so it must not change.
	sum := sha256.Sum256(fmt.Appendf(nil, "%t %s %s %s", o.fake, canonical(j.ID), j.route, canonical(j.body)))
	j.Digest = hex.EncodeToString(sum[:8])
}

// canonical gives one form to JSON that tools save with other escapes or key orders.
func canonical(data []byte) []byte {
	var value any // a body may be any JSON
	decoder := json.NewDecoder(bytes.NewReader(data))
	decoder.UseNumber()
	_ = decoder.Decode(&value) // it is valid, or empty
	data, _ = json.Marshal(value)
	return data
}
