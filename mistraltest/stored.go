package mistraltest

import (
	"cmp"
	"fmt"
	"slices"
)

// A prompt is all that a model reads. An agent, a conversation or a file is
// stored as the part that it adds to later prompts.
type prompt struct {
	model, agent string
	texts        []string
	images       int
}

// promptOf joins body to its files, and to the agent or conversation with the given id, if any.
func (s *Server) promptOf(body *request, id string) (prompt, *Fault) {
	var c content
	for _, part := range []content{body.Instructions, body.Messages, body.Input, body.Inputs, body.Prompt, body.Suffix, body.Document} {
		c.add(part)
	}

	s.mu.Lock()
	defer s.mu.Unlock()
	earlier, found := s.stored[id]
	if id != "" && !found && body.Model == "" {
		return prompt{}, notFound("There is no agent or conversation " + id)
	}
	p := prompt{
		model:  cmp.Or(earlier.model, body.Model),
		agent:  cmp.Or(earlier.agent, body.Agent),
		texts:  slices.Concat(earlier.texts, c.texts, body.Document.documents),
		images: earlier.images + c.images,
	}
	for _, id := range c.files {
		file, found := s.stored[id]
		if !found && s.config.Strict {
			return prompt{}, notFound("There is no file " + id)
		}
		p.texts = append(p.texts, file.texts...)
	}
	return p, nil
}

// storeLocked keeps what an admitted call creates or adds.
func (s *Server) storeLocked(j *job) {
	if j.route.idPrefix == "" {
		return
	}
	if j.id == "" {
		j.id = fmt.Sprintf("%s_%d", j.route.idPrefix, j.Number)
	}
	if j.route.runsModel() {
		j.prompt.texts = append(slices.Clip(j.prompt.texts), j.reply.Text)
	}
	s.stored[j.id] = j.prompt
}
