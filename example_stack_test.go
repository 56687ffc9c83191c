package mistralrate_test

import (
	"context"
	"fmt"
	"log"
	"net/http"

	"github.com/mistralrate/mistralrate"
	"github.com/mistralrate/mistralrate/mistraltest"
)

// signer sets the token that is valid now, as oauth2.Transport does.
type signer struct {
	token func() string
	base  http.RoundTripper
}

func (s signer) RoundTrip(req *http.Request) (*http.Response, error) {
	req = req.Clone(req.Context())
	req.Header.Set("Authorization", "Bearer "+s.token())
	return s.base.RoundTrip(req)
}

// In a service that already has layers of its own, the order is:
//
//	SDK, with its retries off → mistralrate → credentials → network
//
// Credentials that rotate, such as those of oauth2.Transport, go in the base. Each attempt then
// gets its token after its wait in the queue. Above the queue, a token can expire while its call
// waits, and each new token looks like a new account. The transport does not see a key that the
// base sets, so give each account a transport of its own.
//
// Turn off the retries of the SDK and of any layer above. Each of theirs starts a new call with
// all of its attempts, so the two counts multiply.
//
// The transport records a span and http.client.request.duration for each attempt, so it needs no
// otelhttp. If you keep otelhttp, put it in the base, where it records each attempt a second time:
// filter that metric by its scope. Above the transport it records each call, and takes the wait
// in the queue for the server's time.
func Example_existingStack() {
	// This stands for the network. The API is busy at first.
	network := mistraltest.NewServer(mistraltest.Config{Reply: func(c mistraltest.Call) mistraltest.Reply {
		fmt.Println("attempt", c.Number, "has", c.Header.Get("Authorization"))
		if c.Number == 1 {
			return mistraltest.Reply{Fault: mistraltest.OverCapacity()}
		}
		return mistraltest.DefaultReply(c)
	}})
	issued := 0
	newToken := func() string {
		issued++
		return fmt.Sprint("token-", issued)
	}

	// With the real packages, the base is
	//
	//	&oauth2.Transport{Source: tokens, Base: otelhttp.NewTransport(http.DefaultTransport)}
	base := signer{token: newToken, base: network}
	client := &http.Client{Transport: mistralrate.NewTransport(base)}

	if err := ask(context.Background(), client); err != nil {
		log.Fatal(err)
	}
	// Output:
	// attempt 1 has Bearer token-1
	// attempt 2 has Bearer token-2
}
