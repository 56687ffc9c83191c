package mistralrate

import (
	"fmt"
	"io"
	"net/http"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/mistralrate/mistralrate/internal/breaker"
	"github.com/mistralrate/mistralrate/internal/ledger"
	"github.com/mistralrate/mistralrate/internal/recorded"
	"github.com/mistralrate/mistralrate/internal/wire"
)

func headerOf(lines string) http.Header {
	h := http.Header{}
	for line := range strings.Lines(lines) {
		name, value, _ := strings.Cut(line, ":")
		h[name] = append(h[name], value)
	}
	return h
}

func TestReadHeaders(t *testing.T) {
	for lines, want := range map[string][]ledger.Reading{
		"x-ratelimit-limit-tokens-month: 200000000000\nX-RATELIMIT-REMAINING-TOKENS-MONTH: 5": {{Resource: "tokens", Window: ledger.MonthWindow, Limit: 200e9, Remaining: 5}},
		"x-ratelimit-limit-req-60-second: 9\nx-ratelimit-remaining-req-60-second: 12":         {{Resource: "requests", Window: time.Minute, Limit: 9, Remaining: 9}},
		"x-ratelimit-limit: 9\nx-ratelimit-remaining: 1\nx-ratelimit-reset: 1.5":              {{Resource: "requests", Limit: 9, Remaining: 1, Reset: 1500 * time.Millisecond}},
		"x-ratelimit-limit-req-minute: 9\nx-ratelimit-remaining-req-minute: -1":               {{Resource: "requests", Window: time.Minute, Limit: 9, Overdraft: 1}},

		"x-ratelimit-limit-req-minute: 9":                                                   nil,
		"x-ratelimit-limit-req-minute: -1\nx-ratelimit-remaining-req-minute: -1":            nil,
		"x-ratelimit-limit-req-minute: 9\nx-ratelimit-remaining-req-minute: few":            nil,
		"x-ratelimit-limit-req-0-second: 9\nx-ratelimit-remaining-req-0-second: 1":          nil,
		"x-ratelimit-limit-req-99999999999-day: 9\nx-ratelimit-remaining-req-9999999-day:1": nil,
		"x-ratelimit-limit-req-eon: 9\nx-ratelimit-remaining-req-eon: 1":                    nil,
	} {
		assert.ElementsMatch(t, want, readHeaders(headerOf(lines), wire.Route{}).readings, lines)
	}
}

func TestAzuresHeaders(t *testing.T) {
	both := func(tokensLeft int) string {
		return fmt.Sprintf(`x-ratelimit-limit-requests: 60
x-ratelimit-remaining-requests: 9
x-ratelimit-reset-requests: 0
x-ratelimit-renewalperiod-requests: 10
x-ratelimit-limit-tokens: 500
x-ratelimit-remaining-tokens: %d
x-ratelimit-reset-tokens: 7
x-ratelimit-renewalperiod-tokens: 60
`, tokensLeft)
	}
	requests := ledger.Reading{Resource: "requests", Window: 10 * time.Second, Limit: 60, Remaining: 9}
	tokens := func(left int64) ledger.Reading {
		return ledger.Reading{Resource: "tokens", Window: time.Minute, Limit: 500, Remaining: left, FullIn: 7 * time.Second}
	}
	for lines, want := range map[string][]ledger.Reading{
		both(20):                                {requests, tokens(20)},
		both(20) + "x-ratelimit-type: Tokens":   {tokens(20)},
		both(20) + "x-ratelimit-type: Requests": {requests},
		both(20) + "x-ratelimit-type: Unheard":  nil,
		both(-250):                              {requests, {Resource: "tokens", Window: time.Minute, Limit: 500, Overdraft: 250, FullIn: 90 * time.Second}},
		both(500):                               {requests, tokens(500)},
		both(500) + "x-ratelimit-type: Tokens":  {tokens(500)},
		both(20) + "x-ratelimit-limit-req-minute: 5\nx-ratelimit-remaining-req-minute: 4": {
			{Resource: "requests", Window: time.Minute, Limit: 5, Remaining: 4}, tokens(20),
		},
		"x-ratelimit-limit-tokens: 9\nx-ratelimit-remaining-tokens: 1\nx-ratelimit-reset-tokens: 1m30s\nx-ratelimit-renewalperiod-tokens: 99999999999": {
			{Resource: "tokens", Limit: 9, Remaining: 1, FullIn: 90 * time.Second},
		},
	} {
		assert.ElementsMatch(t, want, readHeaders(headerOf(lines), wire.Route{}).readings, lines)
	}
}

func TestGatewaysHeaders(t *testing.T) {
	requests := func(window time.Duration, limit, remaining int64, reset time.Duration) ledger.Reading {
		return ledger.Reading{Resource: "requests", Window: window, Limit: limit, Remaining: remaining, Reset: reset}
	}
	const (
		rest    = "\nx-ratelimit-remaining: 59\nx-ratelimit-reset: 40\n"
		policy  = "RateLimit-Policy: \"default\";q=60;w=60\n"
		relayed = "Llm_provider-X-Ratelimit-Limit-Req-Minute: 90\nllm_provider-x-ratelimit-remaining-req-minute: 80\n"
	)
	minute, mistrals := requests(time.Minute, 60, 59, 40*time.Second), requests(time.Minute, 90, 80, 0)
	for lines, want := range map[string][]ledger.Reading{
		"x-ratelimit-limit: 60, 60;w=60" + rest:                                    {minute},
		`x-ratelimit-limit: 60, 5;w=1, 60;name="a,\";w=9";w=60, 900;w=3600` + rest: {minute},
		"x-ratelimit-limit: 60\nx-ratelimit-limit: 60;w=60" + rest:                 {minute},
		"x-ratelimit-limit: 60, 5;w=1" + rest:                                      {requests(0, 60, 59, 40*time.Second)},
		"x-ratelimit-limit: 60, 60;w=-1" + rest:                                    {requests(0, 60, 59, 40*time.Second)},

		"RateLimit-Limit: 60\nRateLimit-Remaining: 59\nRateLimit-Reset: 40\nRateLimit-Policy: 60;w=60":    {minute},
		"RateLimit: limit=60, remaining=59, reset=40\nRateLimit-Policy: 60;w=60":                          {minute},
		policy + `RateLimit: "default";r=59;t=40`:                                                         {minute},
		policy + `RateLimit: default; a=59; w=40; pk=:cHJvamVjdA==:`:                                      {minute},
		policy + "RateLimit-Policy: \"day\";q=900;w=86400\nRateLimit: \"day\";r=7, \"default\";r=59;t=40": {minute, requests(ledger.Day, 900, 7, 0)},
		policy + `RateLimit: "other";r=59;t=40`:                                                           nil,
		policy + `RateLimit: "default;r=59`:                                                               nil,
		policy:                                                                                            nil,
		"RateLimit-Policy: \"b\";q=60;qu=\"content-bytes\";w=60\nRateLimit: \"b\";r=5":                    nil,

		relayed: {mistrals},
		relayed + "x-ratelimit-limit: 60, 60;w=60" + rest:                            {minute},
		relayed + "x-ratelimit-limit: 600, 600;w=60\nx-ratelimit-remaining: 81":      {mistrals},
		relayed + "x-ratelimit-limit-requests: 5\nx-ratelimit-remaining-requests: 4": {requests(0, 5, 4, 0), mistrals},
	} {
		assert.ElementsMatch(t, want, readHeaders(headerOf(lines), wire.Route{}).readings, lines)
	}
}

func TestLiteLLMRelaysTheCostAndTheWait(t *testing.T) {
	h := http.Header{}
	h.Set("llm_provider-x-ratelimit-tokens-query-cost", "32")
	h.Set("llm_provider-retry-after", "7")
	assert.EqualValues(t, 32, readHeaders(h, wire.Route{}).tokens)
	assert.Equal(t, 7*time.Second, retryAfter(h))
	h.Set("Retry-After", "2")
	assert.Equal(t, 2*time.Second, retryAfter(h))
}

func TestRetryAfterInMilliseconds(t *testing.T) {
	for ms, want := range map[string]time.Duration{
		"1500": 1500 * time.Millisecond, "2.5": 2500 * time.Microsecond, "1e300": 1e9 * time.Second,
		"0": 2 * time.Second, "-5": 2 * time.Second, "NaN": 2 * time.Second, "Inf": 2 * time.Second, "soon": 2 * time.Second,
	} {
		assert.Equal(t, want, retryAfter(http.Header{"Retry-After-Ms": {ms}, "Retry-After": {"2"}}), ms)
	}
}

func TestResetsOfEveryForm(t *testing.T) {
	for _, date := range []time.Time{time.Date(2000, 1, 1, 0, 0, 0, 0, time.UTC), time.Date(2026, 12, 1, 0, 0, 0, 0, time.UTC)} {
		at := date.Add(9 * time.Second)
		for _, value := range []string{"9", fmt.Sprint(at.Unix()), fmt.Sprint(at.UnixMilli()), at.Format(time.RFC3339), at.Format(http.TimeFormat)} {
			assert.Equal(t, 9*time.Second, parseReset(value, date), value)
		}
	}
}

func TestRecordedHeadersAreAllRead(t *testing.T) {
	for _, name := range []string{"captures.jsonl", "sequences.jsonl"} {
		for _, e := range recorded.Rows[recorded.Exchange](t, name) {
			var want, got []string
			for name, limit := range e.Headers {
				_, hasCurrent := e.Headers["x-ratelimit-limit-tokens-minute"]
				if strings.HasPrefix(name, "x-ratelimit-limit-") || strings.HasPrefix(name, "x-ratelimitbysize-limit-") && !hasCurrent {
					want = append(want, limit+"/"+e.Headers[strings.Replace(name, "-limit-", "-remaining-", 1)])
				}
			}
			for _, r := range readHeaders(e.Header(), wire.Route{}).readings {
				got = append(got, fmt.Sprintf("%d/%d", r.Limit, r.Remaining))
			}
			assert.ElementsMatch(t, want, got, e.ID)
		}
	}
}

func TestRecorded429sAreUnderstood(t *testing.T) {
	type meaning struct {
		cause    string
		spent    int
		hopeless bool
	}
	got := map[string]meaning{}
	for _, e := range recorded.Rows[recorded.Exchange](t, "captures.jsonl") {
		if e.Status == http.StatusTooManyRequests {
			resp := &http.Response{StatusCode: e.Status, Header: e.Header(), Body: io.NopCloser(strings.NewReader(e.ErrorBody))}
			v := classifier{}.judge(exchanged{req: new(http.Request), call: &wire.Request{}, resp: resp})
			got[e.ID] = meaning{v.cause, v.Spent, v.hopeless}
		}
	}
	assert.Equal(t, map[string]meaning{
		"cas-01": {causeQuota, -1, false}, "cas-11": {causeQuota, 0, false}, "dump-57": {causeQuota, 0, false},
		"cas-19": {causeTooLarge, -1, true}, "rep-60": {causeClosed, 0, true}, "rep-64": {causeTool, -1, false},
		"rep-61": {causeCapacity, -1, false}, "rep-63": {causeCapacity, -1, false},
	}, got)
}

// FuzzHeaders also plays what it reads on a ledger, which must stay usable.
func FuzzHeaders(f *testing.F) {
	f.Add("x-ratelimit-limit-req-10-second: 60\nx-ratelimit-remaining-req-10-second: 0\nRetry-After: 1.5", true)
	f.Add("x-ratelimit-limit: 9223372036854775807\nx-ratelimit-remaining: 1\nx-ratelimit-reset: 0.000001", false)
	f.Add("ratelimitbysize-limit: 5\nratelimitbysize-remaining: 1\nratelimitbysize-reset: 49\nDate: Mon, 16 Nov 2026 16:44:14 GMT", false)
	f.Add("x-ratelimit-limit-a-b-day: 0\nx-ratelimit-remaining-a-b-day: 0\nx-ratelimit-a-b-query-cost: 3\nx-ratelimit-tokens-query-cost: 9", true)
	f.Add("x-ratelimit-limit-tokens: 9\nx-ratelimit-remaining-tokens: 1\nx-ratelimit-renewalperiod-tokens: 60\nx-ratelimit-type: Tokens\nRetry-After-Ms: 5", true)
	f.Add("x-ratelimit-limit-tokens: 90\nx-ratelimit-remaining-tokens: -5\nx-ratelimit-reset-tokens: 6m0s", false)
	f.Add("ratelimit-policy: \"a\";q=9;w=60\nratelimit: \"a\";r=0;t=4\nllm_provider-x-ratelimit-limit: 5, 5;w=1\nllm_provider-x-ratelimit-remaining: 0", false)
	f.Add("x-ratelimit-limit-second: 5\nx-ratelimit-remaining-second: 0\nratelimit-limit: 5\nratelimit-remaining: 0\nratelimit-reset: 1", false)
	f.Add("x-ratelimit-team-limit-tokens: 9223372036854775807\nx-ratelimit-team-remaining-tokens: -9223372036854775808", false)
	f.Fuzz(func(t *testing.T, lines string, limited bool) {
		h := headerOf(lines)
		headers := readHeaders(h, wire.Route{})
		require.GreaterOrEqual(t, retryAfter(h), time.Duration(0))
		for _, r := range headers.readings {
			require.True(t, 0 <= r.Remaining && r.Remaining <= r.Limit && r.Window >= 0 && r.Reset >= 0 && r.FullIn >= 0 && r.Resource != "", "%+v", r)
			require.True(t, 0 <= r.Overdraft && r.Overdraft <= r.Limit, "%+v", r)
		}
		answer := ledger.Answer{Outcome: ledger.Served, Readings: headers.readings, Cost: max(0, headers.tokens), Date: headers.date}
		if limited {
			resp := &http.Response{StatusCode: http.StatusTooManyRequests, Header: h}
			answer = classifier{}.judge(exchanged{req: new(http.Request), call: &wire.Request{}, resp: resp}).Answer
			answer.RetryAfter = min(answer.RetryAfter, time.Hour)
		}
		var l ledger.Ledger
		now, policy := time.Unix(1e9, 0), ledger.Policy{Backoff: breaker.Backoff{First: time.Second, Longest: time.Minute}}
		for admitted, tries := 0, 0; admitted < 3; tries++ {
			require.Less(t, tries, 30, "the call is never admitted")
			attempt := ledger.Attempt{Estimate: ledger.Estimate{Prompt: 10, Cost: 20}}
			d := l.Check(now, policy, attempt)
			require.Less(t, d.Wait, 32*ledger.Day)
			if d.Goes() {
				attempt = l.Admit(now, policy, attempt)
				l.Observe(now.Add(1), policy, attempt, answer)
				l.Settle(now.Add(1), policy, attempt, answer, 20)
				admitted++
			}
			now = now.Add(max(d.Wait, 2))
		}
		for _, level := range l.Levels(now, policy, ledger.Level{}) {
			require.True(t, 0 <= level.Remaining && level.Remaining <= level.Limit, "%+v", level)
		}
	})
}
