package main

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/http"
	"regexp"
	"strings"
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
	ctx, stop := context.WithCancelCause(ctx)
	defer stop(nil)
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
				go func(done chan<- result) { done <- s.send(ctx, j, progress, stop) }(done)
				time.Sleep(time.Millisecond) // so that jobs join the queue in the file's order
			case <-ctx.Done():
				return
			}
		}
	}()

	encoder := json.NewEncoder(s.out)
	encoder.SetEscapeHTML(false)
	var written, failed int
	var cause string
	for done := range started {
		r := <-done
		if r.interrupted {
			continue
		}
		if err := encoder.Encode(r); err != nil {
			return fmt.Errorf("writing the result of line %d: %w", r.Line, err)
		}
		written++
		if r.Error != "" {
			failed++
			cause = fmt.Sprintf("; line %d failed with: %s", r.Line, r.Error)
		}
	}
	if err := context.Cause(ctx); blocksEveryCall(err) {
		cause = "; stopped, since the key is refused or its money is spent: " + err.Error()
	}
	if unsent := len(jobs) - written; failed+unsent > 0 {
		return fmt.Errorf("of %d prompts, %d failed and %d did not finish%s", len(jobs), failed, unsent, cause)
	}
	return nil
}

func (s sender) send(ctx context.Context, j job, progress *demo.Progress, stop context.CancelCauseFunc) result {
	response, err := s.client.Post(ctx, j.route, j.body)
	if err != nil && ctx.Err() != nil {
		return result{interrupted: true}
	}
	if blocksEveryCall(err) {
		stop(err)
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
	} else if strings.HasSuffix(j.route, "/completions") {
		r.Error = err.Error()
	}
	if j.Prompt == "" { // a body may ask for more than text: tool calls, vectors, several choices
		r.Response = response
	}
	return r
}

var moneySpent = regexp.MustCompile(`(?i)insufficient_quota|budget_exceeded|spend(ing)?.limit`)

// blocksEveryCall reports whether err is about the key or its money. A 403 is
// not, since it may be about one line's model or content.
func blocksEveryCall(err error) bool {
	refusal, ok := errors.AsType[*demo.StatusError](err)
	if !ok {
		return false
	}
	switch refusal.Status {
	case http.StatusUnauthorized, http.StatusPaymentRequired:
		return true
	case http.StatusTooManyRequests:
		return moneySpent.MatchString(refusal.Error())
	}
	return false
}
