// Package fake serves mistraltest on loopback for the SDK examples and their tests.
package fake

import (
	"errors"
	"fmt"
	"log"
	"net/http"
	"net/http/httptest"
	"sync"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"

	"github.com/mistralrate/mistralrate/mistraltest"
)

const (
	answer = "Bonjour from the fake API."
	window = 2 * time.Second
)

// An API is a running server.
type API struct {
	*httptest.Server
	Counts func() mistraltest.Counts
}

func start(c mistraltest.Config) API {
	api := mistraltest.NewServer(c)
	return API{httptest.NewServer(api), api.Counts}
}

// limited allows each model 10 requests in a window.
func limited() API {
	return start(mistraltest.Config{Limits: []mistraltest.Limit{{Resource: mistraltest.Requests, Max: 10, Window: window}}})
}

// Refusing answers every request with a 429 for spent money. The transport
// returns that at once, so any further attempt is the SDK's own.
func Refusing() API {
	return start(mistraltest.Config{Reply: func(mistraltest.Call) mistraltest.Reply {
		return mistraltest.Reply{Fault: &mistraltest.Fault{
			Status: http.StatusTooManyRequests, Body: `{"object":"error","message":"No credit is left.","code":"insufficient_quota"}`,
		}}
	}})
}

// A Client makes each kind of call through one SDK.
type Client interface {
	Chat() (string, error)
	Stream() (string, error)
	Embed() (dimensions int, err error)
}

// Run shows each kind of call, through a client that connect makes for the API's URL.
func Run(connect func(url string) Client) {
	api := limited()
	c := connect(api.URL)
	chat, errChat := c.Chat()
	stream, errStream := c.Stream()
	dimensions, errEmbed := c.Embed()
	api.Close()
	if err := errors.Join(errChat, errStream, errEmbed); err != nil {
		log.Fatal(err)
	}
	fmt.Printf("chat:      %s\nstream:    %s\nembedding: %d dimensions\n", chat, stream, dimensions)
}

// AssertBurstIsServed makes 12 of each kind of call at once, which is more than
// two windows' worth for the chat model.
func AssertBurstIsServed(t *testing.T, connect func(url string) Client) {
	t.Helper()
	api := limited()
	defer api.Close()
	c := connect(api.URL)
	// The server's date is cut to the second, so a first burst that straddles
	// one misplaces so short a window. The count of 429s must not hang on that.
	time.Sleep(time.Until(time.Now().Truncate(window).Add(window)))
	var calls sync.WaitGroup
	for range 12 {
		for _, ask := range []func() (string, error){c.Chat, c.Stream} {
			calls.Go(func() {
				text, err := ask()
				assert.Equal(t, answer, text, "error: %v", err)
			})
		}
		calls.Go(func() {
			dimensions, err := c.Embed()
			assert.Equal(t, 3, dimensions, "error: %v", err)
		})
	}
	calls.Wait()
	assert.Equal(t, 36, api.Counts().Served)
	assert.LessOrEqual(t, api.Counts().Limited, 3)
}
