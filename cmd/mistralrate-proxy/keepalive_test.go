package main

import (
	"bufio"
	"io"
	"net/http"
	"strconv"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/mistralrate/mistralrate/mistraltest"
)

const pythonAgent = "HTTP/1.1\r\nUser-Agent: mistral-client-python/2.5.0"

// chatFrom is a chat whose head ends with the protocol and headers given.
func chatFrom(head string) string {
	return strings.Replace(postHead(len(chatBody)), "HTTP/1.1", head+"\r\nConnection: close", 1) + chatBody
}

// busyAtFirst tells the first attempt under each key to come back after d.
func busyAtFirst(d time.Duration) *mistraltest.Server {
	var seen sync.Map
	return mistraltest.NewServer(mistraltest.Config{Reply: func(c mistraltest.Call) mistraltest.Reply {
		if _, again := seen.LoadOrStore(c.Header.Get("Authorization"), true); again {
			return mistraltest.DefaultReply(c)
		}
		fault := mistraltest.OverCapacity()
		fault.Header = http.Header{"Retry-After": {strconv.FormatFloat(d.Seconds(), 'f', -1, 64)}}
		return mistraltest.Reply{Fault: fault}
	}})
}

// hear reads an answer, and returns when each 102 came, counted from now, and the final status line.
func hear(t *testing.T, answer *bufio.Reader) (times []time.Duration, status string) {
	t.Helper()
	for began := time.Now(); ; {
		line, err := answer.ReadString('\n')
		require.NoError(t, err)
		if strings.Contains(line, " 102 ") {
			times = append(times, time.Since(began))
		} else if line != "\r\n" {
			_, _ = io.Copy(io.Discard, answer)
			return times, line
		}
	}
}

// longestSilence is the longest gap up to the last of times.
func longestSilence(times []time.Duration) (longest time.Duration) {
	var last time.Duration
	for _, at := range times {
		longest = max(longest, at-last)
		last = at
	}
	return longest
}

func TestWhoIsKeptAlive(t *testing.T) {
	const requests = "HTTP/1.1\r\nUser-Agent: python-requests/2.32.3"
	for _, c := range []struct {
		mode, head string
		want       bool
	}{
		{keepKnown, pythonAgent, true},
		{keepKnown, requests, false},
		{keepKnown, "HTTP/1.1\r\nUser-Agent: PycURL/7.45 libcurl/8.5", false},
		{keepKnown, "HTTP/1.1", false},
		{keepKnown, pythonAgent + "\r\nX-Forwarded-For: 127.0.0.1", false},
		{keepNone, pythonAgent, false},
		{keepAll, requests, true},
		{keepAll, "HTTP/1.0", false},
	} {
		synctest.Test(t, func(t *testing.T) {
			call := simulate(t, busyAtFirst(30*time.Second), "-keep-alive", c.mode)
			times, status := hear(t, call(chatFrom(c.head)))
			assert.Equal(t, c.want, len(times) > 0, c)
			assert.Contains(t, status, "200 OK")
		})
	}
}

func TestA102ComesInTheQueueAndAsTheCallLeavesIt(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		call := simulate(t, answeringAfter(402*time.Second), "-max-concurrent", "1")
		var first sync.WaitGroup
		first.Go(func() {
			times, _ := hear(t, call(chatFrom(pythonAgent)))
			assert.Empty(t, times, "this call waited only for the upstream")
		})
		synctest.Wait()
		times, status := hear(t, call(chatFrom(pythonAgent)))
		first.Wait()
		assert.Contains(t, status, "200 OK")
		require.NotEmpty(t, times)
		assert.Equal(t, 5*time.Second, longestSilence(times))
		assert.Equal(t, 402*time.Second, times[len(times)-1])
	})
}

func answerOf(contentType string, body io.Reader) *http.Response {
	return &http.Response{StatusCode: http.StatusOK, Header: http.Header{"Content-Type": {contentType}}, ContentLength: -1, Body: io.NopCloser(body)}
}

func TestA102FollowsASlowFailureAtOnce(t *testing.T) {
	for name, failure := range map[string]func() (*http.Response, error){
		"a status": func() (*http.Response, error) { return &http.Response{StatusCode: 503, Body: http.NoBody}, nil },
		"an error in a 200": func() (*http.Response, error) {
			return answerOf("application/json", strings.NewReader(`{"error":{"code":503}}`)), nil
		},
		"an error in a stream": func() (*http.Response, error) {
			return answerOf("text/event-stream", strings.NewReader(`data: {"error":{"code":503}}`+"\n\n")), nil
		},
		"a broken connection": func() (*http.Response, error) { return nil, io.ErrUnexpectedEOF },
	} {
		synctest.Test(t, func(t *testing.T) {
			attempts := 0
			call := simulate(t, roundTripFunc(func(r *http.Request) (*http.Response, error) {
				attempts++
				if attempts == 1 || attempts > 5 {
					return unlimited().RoundTrip(r)
				}
				time.Sleep(19 * time.Second)
				return failure()
			}))
			statusOf(t, call) // The transport soon gives up on a host that has never answered.
			times, status := hear(t, call(chatFrom(pythonAgent)))
			assert.Contains(t, status, "200 OK", name)
			require.NotEmpty(t, times, name)
			assert.Less(t, longestSilence(times), 20*time.Second, name)
			assert.GreaterOrEqual(t, times[0], 19*time.Second, name)
		})
	}
}

func TestNo102ComesWhileTheUpstreamHangsAfterItsHeaders(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		call := simulate(t, roundTripFunc(func(*http.Request) (*http.Response, error) {
			body, w := io.Pipe()
			time.AfterFunc(time.Minute, func() { _, _ = io.WriteString(w, "{}"); _ = w.Close() })
			return answerOf("application/json", body), nil
		}))
		times, status := hear(t, call(chatFrom(pythonAgent)))
		assert.Contains(t, status, "200 OK")
		assert.Empty(t, times)
	})
}

func TestACallerWhoIsKeptAliveOutlivesItsStatedReadTimeout(t *testing.T) {
	for timeout, interval := range map[string]time.Duration{
		"4": 2 * time.Second, "3.0": 1500 * time.Millisecond, "30": 5 * time.Second,
		"1e-9": briefWait, "1e300": 5 * time.Second, "NaN": 5 * time.Second, "-1": 5 * time.Second, "None": 5 * time.Second,
	} {
		synctest.Test(t, func(t *testing.T) {
			call := simulate(t, unlimited(), "-requests-per-second", "0.01", "-keep-alive", keepAll)
			statusOf(t, call)
			times, status := hear(t, call(chatFrom("HTTP/1.1\r\nx-stainless-read-timeout: "+timeout)))
			assert.Contains(t, status, "200 OK", timeout)
			assert.Equal(t, interval, longestSilence(times), timeout)
		})
	}
}

func TestAStatedReadTimeoutIsADeadlineWhereNo102Comes(t *testing.T) {
	const openAI = "HTTP/1.1\r\nUser-Agent: OpenAI/Python 2.8.0"
	for _, c := range []struct{ mode, head, want string }{
		{keepKnown, openAI, "429"},
		{keepAll, openAI, "200"},
		{keepKnown, pythonAgent, "200"},
		{keepKnown, pythonAgent + "\r\nVia: 1.1 gateway", "429"},
		{keepNone, pythonAgent, "429"},
	} {
		synctest.Test(t, func(t *testing.T) {
			call := simulate(t, unlimited(), "-requests-per-second", "0.01", "-keep-alive", c.mode)
			statusOf(t, call)
			_, status := hear(t, call(chatFrom(c.head+"\r\nx-stainless-read-timeout: 30")))
			assert.Contains(t, status, c.want, c)
		})
	}
}
