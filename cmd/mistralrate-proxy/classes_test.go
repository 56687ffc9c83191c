package main

import (
	"io"
	"net/http"
	"strings"
	"testing"
	"testing/synctest"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

func TestListedStatusesHaveTheLastWord(t *testing.T) {
	const flags = "-rejected-statuses=500,502 -busy-statuses=404 -busy-statuses=504"
	for _, c := range []struct {
		flags, path  string
		first, final int // the statuses of the first attempt and of the call
	}{
		{"", chatPath, 502, 200},
		{flags, chatPath, 502, 502},
		{"", chatPath, 404, 404},
		{flags, chatPath, 404, 200},
		{"", "/v1/conversations", 504, 504},
		{flags, "/v1/conversations", 504, 200},
		{flags, chatPath, 503, 200},
		{flags, chatPath, 400, 400},
	} {
		synctest.Test(t, func(t *testing.T) {
			status := c.first
			call := simulate(t, roundTripFunc(func(*http.Request) (*http.Response, error) {
				defer func() { status = http.StatusOK }()
				return &http.Response{StatusCode: status, Header: http.Header{}, Body: io.NopCloser(strings.NewReader("{}")), ContentLength: 2}, nil
			}), strings.Fields(c.flags)...)
			got := readAnswer(t, call(strings.Replace(postHead(len(chatBody)), chatPath, c.path, 1)+chatBody))
			assert.Equal(t, c.final, got.status, c)
			assert.JSONEq(t, "{}", got.body, c)
		})
	}
}

func TestAStatusHasOneClass(t *testing.T) {
	_, err := parseFlags([]string{"-busy-statuses", "404,502,502"}, []string{"MISTRALRATE_REJECTED_STATUSES=500 502"}, io.Discard)
	require.ErrorContains(t, err, "MISTRALRATE_REJECTED_STATUSES: want 502 in only one of")
}
