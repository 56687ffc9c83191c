// Command quickstart sends one batch to a rate-limited fake API, without the
// transport and then with it. It needs no key. With -real, it sends three calls
// to the real API instead.
package main

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"io"
	"log"
	"net/http"
	"net/http/httptest"
	"os"
	"sync"
	"sync/atomic"
	"time"

	"github.com/mistralrate/mistralrate"
	"github.com/mistralrate/mistralrate/examples/internal/demo"
	"github.com/mistralrate/mistralrate/mistraltest"
)

const (
	calls  = 80
	limit  = 25
	window = 4 * time.Second
)

func main() {
	live := flag.Bool("real", false, "send three calls to the real API, with the key in MISTRAL_API_KEY")
	flag.Parse()
	log.SetFlags(0)
	if *live {
		if err := callRealAPI(); err != nil {
			log.Fatal(err)
		}
		return
	}

	fmt.Printf("%d calls at once, to a fake API that allows %d every %v\n\n", calls, limit, window)
	without := try("without mistralrate", http.DefaultTransport)
	with := try("with mistralrate   ", mistralrate.NewTransport(nil))
	fmt.Printf("\n%19s  served  429s  lost   time\n%v\n%v\n", "", without, with)
}

type result struct {
	label                 string
	served, limited, lost int
	took                  time.Duration
}

func (r result) String() string {
	return fmt.Sprintf("%s  %6d  %4d  %4d  %4.1fs", r.label, r.served, r.limited, r.lost, r.took.Seconds())
}

func newAPI() *mistraltest.Server {
	return mistraltest.NewServer(mistraltest.Config{
		Limits:       []mistraltest.Limit{{Resource: mistraltest.Requests, Max: limit, Window: window}},
		NetworkDelay: 20 * time.Millisecond,
	})
}

// try sends the batch through transport, to a fake API of its own on loopback.
func try(label string, transport http.RoundTripper) result {
	api := newAPI()
	server := httptest.NewServer(api)
	defer server.Close()
	return sendBatch(os.Stderr, label, api, demo.Client{HTTP: &http.Client{Transport: transport}, URL: server.URL, Model: demo.Model})
}

func sendBatch(out io.Writer, label string, api *mistraltest.Server, client demo.Client) result {
	var (
		batch sync.WaitGroup
		lost  atomic.Int32
	)
	start, progress := time.Now(), demo.StartProgress(out, label, calls)
	defer progress.Stop()
	for i := range calls {
		batch.Go(func() {
			defer progress.Step()
			if _, err := client.Chat(context.Background(), fmt.Sprint("Question ", i)); err != nil {
				lost.Add(1)
			}
		})
	}
	batch.Wait()
	return result{label, api.Counts().Served, api.Counts().Limited, int(lost.Load()), time.Since(start)}
}

func callRealAPI() error {
	key := os.Getenv("MISTRAL_API_KEY")
	if key == "" {
		return errors.New("-real needs a key in MISTRAL_API_KEY")
	}
	transport := mistralrate.NewTransport(nil)
	client := demo.Client{HTTP: &http.Client{Transport: transport, Timeout: 3 * time.Minute}, URL: demo.RealURL, Key: key, Model: demo.Model}
	for _, language := range []string{"French", "Occitan", "Breton"} {
		answer, err := client.Chat(context.Background(), "Say hello in "+language+", and nothing else.")
		if err != nil {
			return err
		}
		fmt.Println(answer)
	}
	for _, l := range transport.Stats().Quotas[0].Limits {
		fmt.Printf("%s per %s: %.0f of %.0f left\n", l.Resource, l.Window, l.Remaining, l.Limit)
	}
	return nil
}
