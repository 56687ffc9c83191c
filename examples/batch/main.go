// Command batch sends a file of prompts, one a line, as fast as the quota
// allows, and writes the results to standard output as JSON Lines, in order.
//
//	MISTRAL_API_KEY=… go run ./examples/batch prompts.txt > results.jsonl
//	go run ./examples/batch -fake examples/batch/prompts.txt
//
// A prompt that fails gets a line with its error. Ctrl-C writes every result
// that has finished. Either way the exit status is 1.
package main

import (
	"context"
	"encoding/json"
	"errors"
	"flag"
	"fmt"
	"io"
	"log"
	"net/http"
	"os"
	"os/signal"
	"syscall"
	"time"

	"github.com/mistralrate/mistralrate"
	"github.com/mistralrate/mistralrate/examples/internal/demo"
	"github.com/mistralrate/mistralrate/mistraltest"
)

// maxAhead bounds the prompts that are started and not yet written.
const maxAhead = 4096

func main() {
	log.SetFlags(0)
	if err := run(); err != nil {
		log.Fatal("batch: ", err)
	}
}

func run() error {
	client := demo.Client{Key: os.Getenv("MISTRAL_API_KEY")}
	flag.StringVar(&client.Model, "model", demo.Model, "the model to ask")
	flag.StringVar(&client.URL, "url", demo.RealURL, "where the API is")
	codePage := flag.String("encoding", "", "the file's code page if it is not in UTF-8 or UTF-16, such as windows-1252")
	fake := flag.Bool("fake", false, "use a fake API in memory, which needs no key")
	flag.Parse()

	var base http.RoundTripper
	switch {
	case flag.NArg() != 1:
		return errors.New("usage: batch [-fake] [-model name] [-url URL] [-encoding name] prompts.txt > results.jsonl")
	case *fake:
		base = mistraltest.NewServer(mistraltest.Config{Limits: mistraltest.PerMinute(600, 500_000)})
	case client.Key == "" && client.URL == demo.RealURL:
		return errors.New("set MISTRAL_API_KEY, or try -fake")
	}
	prompts, err := readPrompts(flag.Arg(0), *codePage)
	if err != nil {
		return err
	}
	client.HTTP = &http.Client{Transport: mistralrate.NewTransport(base)}

	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	defer stop()
	return sendAll(mistralrate.ContextWithPriority(ctx, mistralrate.PriorityLow), client, prompts, os.Stdout, os.Stderr)
}

type result struct {
	prompt
	Answer *string `json:"answer,omitempty"`
	Error  string  `json:"error,omitempty"`

	interrupted bool
}

func sendAll(ctx context.Context, client demo.Client, prompts []prompt, out, progress io.Writer) error {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	step := demo.Progress(progress, "prompts", len(prompts))
	started := make(chan chan result, maxAhead)
	go func() {
		defer close(started)
		for _, p := range prompts {
			done := make(chan result, 1)
			select {
			case started <- done:
				go func() { done <- send(ctx, client, p, step) }()
				time.Sleep(time.Millisecond) // so that prompts join the queue in the file's order
			case <-ctx.Done():
				return
			}
		}
	}()

	encoder := json.NewEncoder(out)
	encoder.SetEscapeHTML(false)
	written, failed := 0, 0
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
		}
	}
	if written < len(prompts) {
		_, _ = fmt.Fprintln(progress) // the bar has not ended its line
	}
	if unsent := len(prompts) - written; failed+unsent > 0 {
		return fmt.Errorf("of %d prompts, %d failed and %d did not finish", len(prompts), failed, unsent)
	}
	return nil
}

func send(ctx context.Context, client demo.Client, p prompt, step func()) result {
	answer, err := client.Chat(ctx, p.Text)
	if err != nil && ctx.Err() != nil {
		return result{interrupted: true}
	}
	step()
	if err != nil {
		return result{prompt: p, Error: err.Error()}
	}
	return result{prompt: p, Answer: &answer}
}
