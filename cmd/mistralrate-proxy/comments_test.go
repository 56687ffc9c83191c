package main

import (
	"bufio"
	"io"
	"net/http"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
)

const (
	comment     = ": processing\n\n"
	wholeStream = `data: {"choices":[{"delta":{"content":"Bonjour"},"finish_reason":"stop"}]}` + "\n\ndata: [DONE]\n\n"
	errorEvent  = `data: {"error":{"code":503}}` + "\n\n"
)

// paddedAnswer has filler at once and every 2 s, and its content after 6 s.
func paddedAnswer(contentType, filler, content string) *http.Response {
	body, w := io.Pipe()
	go func() {
		for range 3 {
			_, _ = io.WriteString(w, filler)
			time.Sleep(2 * time.Second)
		}
		_, _ = io.WriteString(w, content)
		_ = w.Close()
	}()
	return answerOf(contentType, body)
}

// A timedReader fails the test if a read takes as long as a caller's read timeout.
type timedReader struct {
	io.Reader
	t       *testing.T
	timeout time.Duration
}

func (r timedReader) Read(p []byte) (int, error) {
	began := time.Now()
	n, err := r.Reader.Read(p)
	assert.Less(r.t, time.Since(began), r.timeout, "the caller would have timed out")
	return n, err
}

// readWithin3s returns the answer that follows any 102s.
func readWithin3s(t *testing.T, conn io.Reader) answer {
	t.Helper()
	timed := bufio.NewReader(timedReader{Reader: conn, t: t, timeout: 3 * time.Second})
	for {
		if got := readAnswer(t, timed); got.status != http.StatusProcessing {
			return got
		}
	}
}

func TestAnUpstreamsFillerKeepsEveryCallerFromTimingOut(t *testing.T) {
	callers := map[string]string{
		"with 102s":           pythonAgent,
		"without":             "HTTP/1.1",
		"that states its 3 s": "HTTP/1.1\r\n" + readTimeoutHeader + ": 3",
	}
	for _, c := range []struct{ contentType, filler, content string }{
		{"text/event-stream", comment, wholeStream},
		{"application/json", "\n  \n", `{"choices":[]}`},
	} {
		for name, head := range callers {
			t.Run(c.contentType+" "+name, func(t *testing.T) {
				synctest.Test(t, func(t *testing.T) {
					call := simulate(t, roundTripFunc(func(*http.Request) (*http.Response, error) {
						return paddedAnswer(c.contentType, c.filler, c.content), nil
					}))
					got := readWithin3s(t, call(chatFrom(head)))
					assert.Equal(t, http.StatusOK, got.status)
					assert.Equal(t, strings.Repeat(c.filler, 3)+c.content, got.body)
				})
			})
		}
	}
}

func TestAnErrorAfterCommentsIsRetriedOnlyForACallerWith102s(t *testing.T) {
	for head, want := range map[string]string{pythonAgent: wholeStream, "HTTP/1.1": errorEvent} {
		synctest.Test(t, func(t *testing.T) {
			next := errorEvent
			call := simulate(t, roundTripFunc(func(*http.Request) (*http.Response, error) {
				content := next
				next = wholeStream
				return paddedAnswer("text/event-stream", comment, content), nil
			}))
			got := readWithin3s(t, call(chatFrom(head)))
			assert.Equal(t, strings.Repeat(comment, 3)+want, got.body)
		})
	}
}
