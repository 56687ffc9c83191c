package main

import (
	"context"
	"fmt"
	"io"
	"net/http"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/mistralrate/mistralrate/mistraltest"
)

const key = "aSecretKeyWithNoDigitsInIt"

var usual = options{url: "http://127.0.0.1", model: "m", key: key}

func newAPI(c mistraltest.Config) *mistraltest.Server {
	c.Strict, c.NetworkDelay = true, 40*time.Millisecond
	if c.Reply == nil {
		c.Reply = func(c mistraltest.Call) mistraltest.Reply {
			reply := mistraltest.DefaultReply(c)
			reply.Duration = time.Duration(200+c.Number*137%600) * time.Millisecond
			return reply
		}
	}
	return mistraltest.NewServer(c)
}

func today() *mistraltest.Server {
	return newAPI(mistraltest.Config{Limits: mistraltest.PerMinute(60, 500_000), ClockSkew: 25 * time.Second})
}

// A gateway changes the headers of the API's answers.
type gateway struct {
	api    http.RoundTripper
	change func(http.Header)
}

func (g gateway) RoundTrip(req *http.Request) (*http.Response, error) {
	resp, err := g.api.RoundTrip(req)
	if err == nil {
		g.change(resp.Header)
	}
	return resp, err
}

// check runs the program in simulated time, and returns its report.
func check(t *testing.T, o options, base http.RoundTripper) (text string, err error) {
	t.Helper()
	synctest.Test(t, func(t *testing.T) {
		var out strings.Builder
		start := time.Now()
		err = run(t.Context(), o, base, &out, io.Discard)
		assert.LessOrEqual(t, time.Since(start), 3*time.Minute)
		text = out.String()
		time.Sleep(time.Second) // The fake finishes a call that was cut off.
	})
	return text, err
}

func TestEachLawIsNamed(t *testing.T) {
	if testing.Short() {
		t.Skip("it is too slow under the race detector")
	}
	for law, name := range map[mistraltest.Law]string{
		mistraltest.CalendarFixed:    "reset, on the server's clock",
		mistraltest.CalendarWeighted: "faded, on the server's clock",
		mistraltest.AnchoredFixed:    "reset, timed from the first call",
		mistraltest.AnchoredWeighted: "faded, timed from the first call",
		mistraltest.Rolling:          "rolled: each call came back one window later",
	} {
		for _, requests := range []int64{2, 4, 10, 600} {
			for skew := time.Duration(0); skew < time.Minute; skew += 4900 * time.Millisecond {
				api := newAPI(mistraltest.Config{ClockSkew: skew, Limits: []mistraltest.Limit{
					{Resource: mistraltest.Requests, Max: requests, Law: law}, {Resource: mistraltest.Tokens, Max: 500 * requests, Law: law},
				}})
				text, err := check(t, usual, api)
				about := fmt.Sprintf("%s, %d requests, at second %v:\n%s", name, requests, skew, text)
				if requests > calls {
					require.NoError(t, err, about)
				} else { // The run meets the limit, so the 429s of learning the law may raise a doubt.
					assert.NotContains(t, text, "Verdict: bad", about)
				}
				assert.Contains(t, text, fmt.Sprintf("requests per minute: %d\n", requests), about)
				assert.Equal(t, 2, strings.Count(text, name), about)
				if requests == 600 && skew > 10*time.Second && skew < 50*time.Second {
					assert.NotContains(t, text, " or ", about)
				}
				assert.LessOrEqual(t, api.Counts().Attempts, calls+maxAtOnce)
			}
		}
	}
}

func TestAServerThatFollowsNoLawIsBad(t *testing.T) {
	for name, used := range map[string]func(call int) int{
		"never gives back": func(call int) int { return call },
		"never counts":     func(int) int { return 0 },
		"jumps about":      func(call int) int { return call * call * call % 41 },
		"resets too often": func(call int) int { return 1 + (call-1)%4 },
	} {
		var n atomic.Int64
		text, err := check(t, usual, gateway{today(), func(h http.Header) {
			h.Set("X-Ratelimit-Remaining-Req-Minute", fmt.Sprint(60-used(int(n.Add(1)))))
		}})
		require.ErrorIs(t, err, errNotGood, name)
		assert.Regexp(t, `(?s)requests per minute: 60\n  window: +follows no known law.*faded, on the server's clock.*Verdict: bad`, text, name)
		if name == "jumps about" {
			assert.Contains(t, text, "often expected more requests per minute")
		}
	}
}

func TestPredictionsAreCloseUnderTodaysLaws(t *testing.T) {
	text, err := check(t, usual, today())
	require.NoError(t, err)
	assert.Regexp(t, `(?s)20 sent, 20 served, 0 got a 429.*off by 0.0 on average.*tokens per minute: 500000.*off by 0\.\d on average.*Verdict: good`, text)
}

func TestAFreeKeyGetsAGoodVerdict(t *testing.T) {
	for _, requests := range []int64{2, 4} {
		for skew := time.Duration(0); skew < time.Minute; skew += 4900 * time.Millisecond {
			text, err := check(t, usual, newAPI(mistraltest.Config{Limits: mistraltest.PerMinute(requests, 50_000), ClockSkew: skew}))
			assert.NoError(t, err, "at second %v: %s", skew, text)
		}
	}
}

func TestOnlyHeadersThatTeachNothingAreListed(t *testing.T) {
	legacy := func(h http.Header) { h.Del("Ratelimitbysize-Query-Cost") } // The transport ignores it on purpose.
	for _, c := range []struct {
		format mistraltest.Format
		change func(http.Header)
		want   string
	}{
		{mistraltest.GenericHeaders, func(http.Header) {}, ""},
		{mistraltest.GenericHeaders, func(h http.Header) {
			h.Set("X-Ratelimit-Reset", fmt.Sprint(time.Now().Truncate(time.Minute).Add(time.Minute).Unix()))
		}, ""},
		{mistraltest.LegacyHeaders, legacy, ""},
		{mistraltest.MistralHeaders, func(h http.Header) { h.Set("X-Quota-Sprockets", "7") }, `"x-quota-sprockets"`},
		{mistraltest.MistralHeaders, func(h http.Header) { h.Set("X-Ratelimit-Limit-Req-Minute", "lots") },
			`"x-ratelimit-limit-req-minute" "x-ratelimit-remaining-req-minute"`},
	} {
		api := newAPI(mistraltest.Config{Headers: c.format, Limits: []mistraltest.Limit{
			{Resource: mistraltest.Requests, Max: 60}, {Resource: mistraltest.Tokens, Max: 500_000},
		}})
		text, _ := check(t, usual, gateway{api, c.change})
		if c.want == "" {
			assert.NotContains(t, text, "not understood")
		} else {
			assert.Regexp(t, `(?s)not understood: \[`+c.want+`\].*Verdict: unsure`, text)
		}
	}
}

func TestTroubleGetsItsOwnVerdict(t *testing.T) {
	failing := func(from int, fault *mistraltest.Fault) *mistraltest.Server {
		return newAPI(mistraltest.Config{Limits: mistraltest.PerMinute(60, 500_000), Reply: func(c mistraltest.Call) mistraltest.Reply {
			reply := mistraltest.DefaultReply(c)
			if c.Number%from == 0 {
				reply.Fault = fault
			}
			return reply
		}})
	}
	replying := func(reply mistraltest.Reply) *mistraltest.Server {
		return newAPI(mistraltest.Config{Limits: mistraltest.PerMinute(60, 500_000), Reply: func(mistraltest.Call) mistraltest.Reply { return reply }})
	}
	redirect := &mistraltest.Fault{Status: http.StatusTemporaryRedirect, Header: http.Header{"Location": {"/v1/chat/completions"}}}
	for want, api := range map[string]*mistraltest.Server{
		`1 sent, 0 served.*unsure.*401 Unauthorized: no redacted`:     failing(1, &mistraltest.Fault{Status: 401, Body: "no " + key}),
		`1 sent, 0 served.*unsure. Check the key.*The last got a 307`: failing(1, redirect),
		`20 sent, 18 served.*good`:                                    failing(7, mistraltest.Unavailable()),
		`shows: unclear.*unsure.*Several calls got a 429`:             failing(4, &mistraltest.Fault{Status: 429}),
		`bad.*learnt no limit`:                                        newAPI(mistraltest.Config{}),
		`1 sent, 1 served.*unsure.*a call cost 900 tokens`:            replying(mistraltest.Reply{PromptTokens: 900}),
		`1 sent, 0 served.*unsure.*three minutes`:                     replying(mistraltest.Reply{Duration: time.Hour}),
		`faded.*good`: replying(mistraltest.Reply{PromptTokens: 90, CachedTokens: 64}),
	} {
		text, err := check(t, usual, api)
		assert.Regexp(t, "(?s)"+want, fmt.Sprint(text, err))
	}
}

func TestARunStraightAfterAnotherIsUnsure(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		api := today()
		var out strings.Builder
		require.NoError(t, run(t.Context(), usual, api, io.Discard, io.Discard))
		require.ErrorIs(t, run(t.Context(), usual, api, &out, io.Discard), errNotGood)
		assert.Regexp(t, `(?s)Verdict: unsure.*Leave the model idle`, out.String())
	})
}

func TestNothingIsSentWithoutAKeyOrOverAFile(t *testing.T) {
	api := today()
	var plan strings.Builder
	require.ErrorContains(t, run(t.Context(), options{url: usual.url, model: "m"}, api, io.Discard, &plan), "set MISTRAL_API_KEY")
	assert.Regexp(t, `(?s)up to 100 short chats.*at most 4000 tokens`, plan.String())

	o := usual
	o.out = fileWith(t, "precious")
	require.ErrorContains(t, run(t.Context(), o, api, io.Discard, io.Discard), "must name a new file")
	assert.Zero(t, api.Counts().Attempts)
}

func fileWith(t *testing.T, content string) string {
	t.Helper()
	path := filepath.Join(t.TempDir(), "file")
	require.NoError(t, os.WriteFile(path, []byte(content), 0o600))
	return path
}

func TestTheFileHoldsNoSecretAndGivesTheSameReport(t *testing.T) {
	const kept = `-5, 6m0.5s, 20ms, 2026-12-01T10:01:00Z, Tue, 01 Dec 2026 10:01:00 GMT, 60;w=60`
	const id = "0f8fad5b-d9cb-469f-a165-70867728950e"
	o := usual
	o.out, o.model = filepath.Join(t.TempDir(), "out"), "ft:m:587a6b29"
	want, _ := check(t, o, gateway{today(), func(h http.Header) {
		h.Set("X-Ratelimit-Key", key+";user="+id)
		h.Set("Set-Cookie", "crumb")
		h.Set("X-Ratelimit-"+key, "https://gw.acme.internal/limits, jane@acme.com, org_Ab3dE9, 10.1.2.3, acme-prod")
		h.Set("X-Ratelimit-Times", kept)
	}})
	saved, err := os.ReadFile(o.out)
	require.NoError(t, err)
	assert.Contains(t, string(saved), `"x-ratelimit-key": "redacted;user=redacted"`)
	assert.Contains(t, string(saved), kept)
	assert.NotRegexp(t, strings.Join([]string{key, id, "587a6b29", "acme", "Ab3dE9", `10\.1\.2`, "crumb", "fake-", "Bonjour", "French", regexp.QuoteMeta(o.url)}, "|"), string(saved))

	api := today()
	for _, path := range []string{o.out, fileWith(t, "\uFEFF"+string(saved))} {
		got, err := check(t, options{url: usual.url, replay: path}, api)
		require.ErrorIs(t, err, errNotGood)
		assert.Equal(t, want, got)
	}
	for _, content := range []string{"", "{}", `{"check_version":2}`, string(saved[:len(saved)/2])} {
		_, err := check(t, options{url: usual.url, replay: fileWith(t, content)}, api)
		require.ErrorContains(t, err, "file from -out")
	}
	assert.Zero(t, api.Counts().Attempts)
}

func TestAnInterruptKeepsWhatWasSeen(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		ctx, cancel := context.WithCancel(t.Context())
		time.AfterFunc(20*time.Second, cancel)
		o := usual
		o.out = filepath.Join(t.TempDir(), "out")
		var progress strings.Builder
		require.ErrorIs(t, run(ctx, o, today(), io.Discard, &progress), errNotGood)
		assert.Contains(t, progress.String(), "call 8 of 20: status 200, about 1m35s left\n")
		r, err := load(o.out)
		require.NoError(t, err)
		assert.Len(t, r.Calls, burst+2)
	})
}
