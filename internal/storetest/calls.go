package storetest

import (
	"context"
	"io"
	"net/http"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/mistralrate/mistralrate"
)

// CallCost is what mistraltest.DefaultReply charges for [Request].
const CallCost = 15

// Request returns a small chat. Its key and its prompt hold the word "secret".
func Request(ctx context.Context) *http.Request {
	req, _ := http.NewRequestWithContext(ctx, http.MethodPost, "http://127.0.0.1/v1/chat/completions",
		strings.NewReader(`{"model":"m","messages":[{"role":"user","content":"a secret prompt!"}]}`))
	req.Header.Set("Authorization", "Bearer secret-key")
	return req
}

// Call sends [Request], reads the answer and returns its status.
func Call(ctx context.Context, transport http.RoundTripper) (int, error) {
	resp, err := transport.RoundTrip(Request(ctx))
	if err != nil {
		return 0, err
	}
	defer func() { _ = resp.Body.Close() }()
	_, err = io.Copy(io.Discard, resp.Body)
	return resp.StatusCode, err
}

// Burst spreads n calls over replicas, and waits until all have succeeded.
func Burst[T http.RoundTripper](t *testing.T, n int, replicas ...T) {
	t.Helper()
	ctx, cancel := context.WithTimeout(t.Context(), 5*time.Minute)
	defer cancel()
	var calls sync.WaitGroup
	for i := range n {
		calls.Go(func() {
			status, err := Call(ctx, replicas[i%len(replicas)])
			assert.Equal(t, http.StatusOK, status, "error: %v", err)
		})
	}
	calls.Wait()
}

// AssertMonthSpent checks that a call is refused for the month's spend.
func AssertMonthSpent(t *testing.T, transport http.RoundTripper) {
	t.Helper()
	_, err := Call(t.Context(), transport)
	var refused *mistralrate.RefusedError
	require.ErrorAs(t, err, &refused)
	assert.Equal(t, mistralrate.ReasonMonthSpent, refused.Reason)
}
