// Command check finds out, in about two minutes, whether the transport
// understands the rate limits of the API as it is today, and whether the account
// has a limit per second or on calls in flight, which no header shows.
//
//	MISTRAL_API_KEY=… go run ./examples/check -out check.json
//	go run ./examples/check -replay check.json
//
// The exit status is 0 only for a good verdict. docs/check.md has the rest.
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
	"strings"
	"syscall"

	"github.com/mistralrate/mistralrate/examples/internal/demo"
)

type options struct{ url, model, key, out, replay string }

func main() {
	log.SetFlags(0)
	log.SetPrefix("check: ")
	o := options{key: strings.TrimSpace(os.Getenv("MISTRAL_API_KEY"))}
	flag.StringVar(&o.url, "url", demo.RealURL, "where the API is")
	flag.StringVar(&o.model, "model", demo.Model, "the model to ask")
	flag.StringVar(&o.out, "out", "", "a new `file` in which to save the run, with no key, prompt or id")
	flag.StringVar(&o.replay, "replay", "", "report on a saved `file`, and send nothing")
	flag.Parse()
	if flag.NArg() > 0 || (o.out != "" && o.replay != "") {
		log.Fatal("usage: check [-url URL] [-model MODEL] [-out FILE], or check -replay FILE")
	}
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	err := run(ctx, o, http.DefaultTransport, os.Stdout, os.Stderr)
	stop()
	if err != nil {
		log.Fatal(err)
	}
}

func run(ctx context.Context, o options, base http.RoundTripper, stdout, stderr io.Writer) error {
	if o.replay != "" {
		r, err := load(o.replay)
		if err != nil {
			return err
		}
		return report(stdout, r)
	}

	_, _ = fmt.Fprintf(stderr, "This sends up to %d short chats to %s at %s, up to %d of them at once.\n"+
		"It takes about two minutes and costs at most %d tokens. Nothing else should use the model meanwhile.\n",
		maxCalls, o.model, o.url, maxAtOnce, maxCost)
	if o.key == "" {
		return errors.New("nothing was sent: set MISTRAL_API_KEY")
	}
	var file *os.File
	if o.out != "" { // A bad path should fail before anything is spent.
		var err error
		file, err = os.OpenFile(o.out, os.O_WRONLY|os.O_CREATE|os.O_EXCL, 0o666)
		if err != nil {
			return fmt.Errorf("nothing was sent: -out must name a new file: %w", err)
		}
	}
	r, err := send(ctx, o, base, stderr)
	if file != nil {
		err = errors.Join(err, r.save(file), file.Close())
	}
	return errors.Join(err, report(stdout, r))
}
