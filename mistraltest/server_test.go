package mistraltest_test

import (
	"io"
	"net/http"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/mistralrate/mistralrate/mistraltest"
)

const (
	chat   = `{"model":"m","messages":[{"role":"user","content":"12345678"}]}` // 5 tokens in, 8 out
	stream = `{"model":"m","stream":true,"messages":[{"role":"user","content":"12345678"}]}`
)

type answer struct {
	status int
	limits map[string]string
	date   string
	body   string
}

func send(t *testing.T, server *mistraltest.Server, body string) (answer, error) {
	t.Helper()
	req, err := http.NewRequestWithContext(t.Context(), http.MethodPost, "http://127.0.0.1/v1/chat/completions", strings.NewReader(body))
	require.NoError(t, err)
	return exchange(server, req)
}

func exchange(server *mistraltest.Server, req *http.Request) (answer, error) {
	resp, err := server.RoundTrip(req)
	if err != nil {
		return answer{}, err
	}
	defer func() { _ = resp.Body.Close() }()
	text, err := io.ReadAll(resp.Body)
	a := answer{resp.StatusCode, map[string]string{}, resp.Header.Get("Date"), string(text)}
	for name := range resp.Header {
		if name := strings.ToLower(name); strings.Contains(name, "ratelimit") {
			a.limits[strings.TrimPrefix(name, "x-ratelimit-")] = resp.Header.Get(name)
		}
	}
	return a, err
}

func TestHeaders(t *testing.T) {
	type limits = map[string]string
	for name, c := range map[string]struct {
		config mistraltest.Config
		body   string
		want   limits
	}{
		"current": {mistraltest.Config{}, chat, limits{
			"limit-req-minute": "2", "remaining-req-minute": "1", "limit-tokens-minute": "100", "remaining-tokens-minute": "87", "tokens-query-cost": "13",
		}},
		"stream": {mistraltest.Config{}, stream, limits{
			"limit-req-minute": "2", "remaining-req-minute": "1", "limit-tokens-minute": "100", "remaining-tokens-minute": "100",
		}},
		"bare stream": {mistraltest.Config{BareStreams: true}, stream, limits{}},
		"generic":     {mistraltest.Config{Headers: mistraltest.GenericHeaders}, chat, limits{"limit": "2", "remaining": "1", "reset": "43"}},
		"legacy": {mistraltest.Config{Headers: mistraltest.LegacyHeaders}, chat, limits{
			"ratelimitbysize-limit": "100", "ratelimitbysize-remaining": "87", "ratelimitbysize-reset": "43", "ratelimitbysize-query-cost": "13",
			"x-ratelimitbysize-limit-minute": "100", "x-ratelimitbysize-remaining-minute": "87",
		}},
	} {
		t.Run(name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				c.config.Limits = mistraltest.PerMinute(2, 100)
				c.config.ClockSkew = 17 * time.Second
				got, err := send(t, mistraltest.NewServer(c.config), c.body)
				require.NoError(t, err)
				assert.Equal(t, c.want, got.limits)
				assert.Equal(t, "Sat, 01 Jan 2000 00:00:17 GMT", got.date)
				assert.Contains(t, got.body, `"total_tokens":13`)
			})
		})
	}
}

func TestA429CarriesOnlyThePairThatRefused(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		server := mistraltest.NewServer(mistraltest.Config{Limits: mistraltest.PerMinute(9, 17)})
		_, err := send(t, server, chat)
		require.NoError(t, err)
		got, err := send(t, server, chat)
		require.NoError(t, err)
		assert.Equal(t, http.StatusTooManyRequests, got.status)
		assert.Equal(t, map[string]string{"limit-tokens-minute": "17", "remaining-tokens-minute": "4"}, got.limits)
		assert.Equal(t, mistraltest.Counts{Attempts: 2, Served: 1, Limited: 1, Tokens: 13}, server.Counts())
	})
}

func TestFaults(t *testing.T) {
	faults := []*mistraltest.Fault{mistraltest.OverCapacity(), {}}
	server := mistraltest.NewServer(mistraltest.Config{Reply: func(c mistraltest.Call) mistraltest.Reply {
		return mistraltest.Reply{Fault: faults[c.Number-1]}
	}})
	got, err := send(t, server, chat)
	require.NoError(t, err)
	assert.Contains(t, got.body, "3505")
	_, err = send(t, server, chat)
	require.ErrorIs(t, err, io.ErrUnexpectedEOF)
	got, err = send(t, server, "not json")
	require.NoError(t, err)
	assert.Equal(t, http.StatusUnprocessableEntity, got.status)
}
