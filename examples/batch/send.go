package main

import (
	"context"
	"encoding/json"
	"fmt"
	"io"
	"time"

	"github.com/mistralrate/mistralrate/examples/internal/demo"
)

// maxAhead bounds the jobs that are started and not yet written.
const maxAhead = 4096

type result struct {
	job
	Answer   *string         `json:"answer,omitempty"`
	Response json.RawMessage `json:"response,omitempty"`
	Error    string          `json:"error,omitempty"`

	interrupted bool
}

// A sender sends jobs all at once, and leaves their pace to the transport.
type sender struct {
	client   demo.Client
	out      io.Writer // gets each result in one Write
	inOrder  bool      // or else as soon as it is there
	progress io.Writer
}

func (s sender) sendAll(ctx context.Context, jobs []job) error {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	progress := demo.StartProgress(s.progress, "prompts", len(jobs))
	defer progress.Stop()

	started := make(chan chan result, maxAhead)
	go func() {
		defer close(started)
		done := make(chan result, maxAhead+1)
		for _, j := range jobs {
			if s.inOrder {
				done = make(chan result, 1)
			}
			select {
			case started <- done:
				go func(done chan<- result) { done <- s.send(ctx, j, progress) }(done)
				time.Sleep(time.Millisecond) // so that jobs join the queue in the file's order
			case <-ctx.Done():
				return
			}
		}
	}()

	encoder := json.NewEncoder(s.out)
	encoder.SetEscapeHTML(false)
	written, failed, cause := 0, 0, ""
	for done := range started {
		r := <-done
		if r.interrupted {
			continue
		}
		if err := encoder.Encode(r); err != nil {
			return fmt.Errorf("writing the result of line %d: %w", r.Line, err)
		}
		if written++; r.Error != "" {
			failed++
			cause = fmt.Sprintf("; line %d failed with: %s", r.Line, r.Error)
		}
	}
	if unsent := len(jobs) - written; failed+unsent > 0 {
		return fmt.Errorf("of %d prompts, %d failed and %d did not finish%s", len(jobs), failed, unsent, cause)
	}
	return nil
}

func (s sender) send(ctx context.Context, j job, progress *demo.Progress) result {
	response, err := s.client.Post(ctx, j.route, j.body)
	if err != nil && ctx.Err() != nil {
		return result{interrupted: true}
	}
	progress.Step()
	if err == nil && !json.Valid(response) {
		err = fmt.Errorf("the response is not JSON: %.300s", response)
	}
	if err != nil {
		return result{job: j, Error: err.Error()}
	}

	r := result{job: j}
	if answer, err := demo.Answer(response); err == nil {
		r.Answer = &answer
	} else if j.route == demo.ChatRoute {
		r.Error = err.Error()
	}
	if j.Prompt == "" { // a body may ask for more than text: tool calls, vectors, several choices
		r.Response = response
	}
	return r
}
