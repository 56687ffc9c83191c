// Command batch sends a file of prompts or requests as fast as the quota allows,
// and writes the results as JSON Lines, in order.
//
//	MISTRAL_API_KEY=… go run ./examples/batch -out results.jsonl prompts.txt
//	go run ./examples/batch -fake examples/batch/prompts.txt
//
// The input is text with one prompt a line, a CSV file or a file in Mistral's
// batch format; - is standard input. With -out, a rerun sends only what is
// missing or failed. The exit status is 1 until every input has its answer.
// docs/batch.md has the rest.
package main

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"io"
	"log"
	"net/http"
	"os"
	"os/signal"
	"slices"
	"syscall"

	"github.com/mistralrate/mistralrate"
	"github.com/mistralrate/mistralrate/examples/internal/demo"
	"github.com/mistralrate/mistralrate/mistraltest"
)

type options struct {
	input, out               string
	format, column, codePage string
	url, endpoint, model     string
	fake, lowPriority        bool
}

func main() {
	log.SetFlags(0)
	log.SetPrefix("batch: ")
	var o options
	flag.StringVar(&o.out, "out", "", "the `file` for the results, from which a rerun goes on (default standard output)")
	flag.StringVar(&o.format, "format", "", "text, csv or jsonl (default by the input's name and content)")
	flag.StringVar(&o.column, "column", "", `the CSV column that holds the prompts (default "prompt")`)
	flag.StringVar(&o.codePage, "encoding", "", "the input's code page if it is not in UTF-8 or UTF-16, such as windows-1252")
	flag.StringVar(&o.url, "url", demo.RealURL, "where the API is")
	flag.StringVar(&o.endpoint, "endpoint", "", `the route for a batch file's bodies (default "`+demo.ChatRoute+`")`)
	flag.StringVar(&o.model, "model", demo.Model, "the model to ask, where the input names none")
	flag.BoolVar(&o.fake, "fake", false, "use a fake API in memory, which needs no key")
	flag.BoolVar(&o.lowPriority, "low-priority", false, "spread the calls evenly, to leave room for other programs on the key")
	flag.Parse()
	o.input = flag.Arg(0)
	if flag.NArg() != 1 {
		log.Fatal("usage: batch [flags] FILE, or - for standard input; the flags come first, and -h lists them")
	}
	if err := run(o); err != nil {
		log.Fatal(err)
	}
}

func run(o options) error {
	var base http.RoundTripper
	key := os.Getenv("MISTRAL_API_KEY")
	if o.fake {
		base = mistraltest.NewServer(mistraltest.Config{Limits: mistraltest.PerMinute(600, 500_000)})
	} else if key == "" && o.url == demo.RealURL {
		return errors.New("set MISTRAL_API_KEY, or try -fake")
	}
	client := demo.Client{HTTP: &http.Client{Transport: mistralrate.NewTransport(base)}, URL: o.url, Key: key}

	input, err := openInput(o.input)
	if err != nil {
		return err
	}
	defer func() { _ = input.Close() }()
	jobs, err := readJobs(input, o)
	if err != nil {
		return fmt.Errorf("%s: %w", input.Name(), err)
	}

	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	defer stop()
	return sendJobs(ctx, client, jobs, input, o)
}

func openInput(name string) (*os.File, error) {
	if name == "-" {
		return os.Stdin, nil
	}
	return os.Open(name)
}

// sendJobs sends the jobs that were read from input, and writes their results where o says.
func sendJobs(ctx context.Context, client demo.Client, jobs []job, input *os.File, o options) error {
	if o.lowPriority {
		ctx = mistralrate.ContextWithPriority(ctx, mistralrate.PriorityLow)
	}
	if o.out == "" || o.out == "-" {
		progress := io.Writer(os.Stderr)
		if demo.Columns(os.Stdout) > 0 {
			progress = struct{ io.Writer }{progress} // plain lines: a bar would run into the results
		}
		return sender{client: client, out: os.Stdout, inOrder: true, progress: progress}.sendAll(ctx, jobs)
	}
	path, release, err := claim(o.out, input)
	if err != nil {
		return err
	}
	defer release()
	return resume(ctx, client, jobs, path, os.Stderr)
}

// resume sends the jobs that have no answer in the file at path.
func resume(ctx context.Context, client demo.Client, jobs []job, path string, progress io.Writer) error {
	out, err := openOutFile(path, jobs)
	if err != nil {
		return err
	}
	left := slices.DeleteFunc(slices.Clone(jobs), func(j job) bool { return out.answered(j.Line) })
	if len(left) < len(jobs) {
		_, _ = fmt.Fprintf(progress, "%s has %d of %d answers, which leaves %d to send\n", path, len(jobs)-len(left), len(jobs), len(left))
	}
	if len(left) > 0 {
		err = sender{client: client, out: out, progress: progress}.sendAll(ctx, left)
	}
	return errors.Join(err, out.Close())
}
