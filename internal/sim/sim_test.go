package sim

import (
	"bytes"
	"encoding/json"
	"io"
	"net/http"
	"os"
	"path/filepath"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/mistralrate/mistralrate/mistraltest"
)

type roundTripFunc func(*http.Request) (*http.Response, error)

func (f roundTripFunc) RoundTrip(req *http.Request) (*http.Response, error) { return f(req) }

func direct(base http.RoundTripper, _ Load) http.RoundTripper { return base }

// showing is a client that shows see each body.
func showing(see func(body []byte)) Client {
	return func(base http.RoundTripper, _ Load) http.RoundTripper {
		return roundTripFunc(func(req *http.Request) (*http.Response, error) {
			body, _ := io.ReadAll(req.Body)
			see(body)
			return base.RoundTrip(req)
		})
	}
}

func TestTheInformedQueueForeseesWhatTheServerDoes(t *testing.T) {
	sending := func(base http.RoundTripper, l Load) http.RoundTripper {
		return roundTripFunc(Informed(base, l).RoundTrip)
	}
	var trace []arrival
	for i := range int64(300) {
		trace = append(trace, arrival{at: time.Duration(i*i) * 20 * time.Millisecond, prompt: 100 + i*37%900, completion: i * 91 % 3000})
	}
	for _, resource := range []mistraltest.Resource{mistraltest.Requests, mistraltest.Tokens} {
		l := Load{script: replay(trace, 1, resource, 0.8)}
		sent := Run(t, l, sending, 1)
		foreseen := Run(t, l, Informed, 1)
		assert.Zero(t, sent.Refusals)
		assert.Greater(t, sent.Waits.Mean(), 10.0)
		assert.ElementsMatch(t, sent.Waits, foreseen.Waits)
		assert.Equal(t, sent.Took, foreseen.Took)
	}
}

func TestAnAgentsMessagesExtendThoseOfItsLastTurn(t *testing.T) {
	var last []byte
	var turns, conversations int
	Run(t, Agents()[0], showing(func(body []byte) {
		turns++
		if last == nil || !bytes.HasPrefix(body, last) {
			conversations++
		}
		if turns%50 == 0 {
			assert.True(t, json.Valid(body))
		}
		last = body[:bytes.LastIndexByte(body, ']')]
	}), 1)
	assert.InDelta(t, 65, turns/conversations, 15)
}

func TestTheServerChargesForACallerWhoHasLeft(t *testing.T) {
	for _, hangsUp := range []bool{false, true} {
		result := Run(t, Load{script: func(r *run) {
			r.connect(boundBy(mistraltest.Tokens, 10_000))
			c := chat(r.random, 100, 500)
			c.patience = time.Second
			c.hangsUp = hangsUp
			r.start(c)
		}}, direct, 1)
		assert.Equal(t, Result{Lost: 1, Unread: 1, Took: time.Second}, result)
	}
}

func TestCachedTokensNeedRoomUnlessTheyAreAdmittedFree(t *testing.T) {
	script := func(r *run) {
		r.connect(boundBy(mistraltest.Tokens, 1000))
		c := chat(r.random, 2000, 1)
		c.cached = 1500
		r.start(c)
	}
	assert.Equal(t, 1, Run(t, Load{script: script}, direct, 1).Lost)
	assert.Equal(t, 1, Run(t, Load{script: script, cacheAdmitsFree: true}, direct, 1).Served)
}

func TestReadTrace(t *testing.T) {
	const header = "TIMESTAMP,ContextTokens,GeneratedTokens\r\n"
	for _, c := range []struct {
		file, text, problem string
		want                []arrival
	}{
		{
			file: "a.csv", text: header + "2023-11-16 18:00:00.5,7,1\r\n2023-11-16 18:00:02,8,2\r\n2023-11-16 18:31:00,9,3",
			want: []arrival{{0, 7, 1, nil}, {1500 * time.Millisecond, 8, 2, nil}},
		},
		{
			file: "a.jsonl", text: `{"timestamp": 3000, "input_length": 600, "output_length": 5, "hash_ids": [0, 4]}`,
			want: []arrival{{3 * time.Second, 600, 5, []uint64{0, 4}}},
		},
		{file: "a.csv", text: header + "noon,7,1", problem: "a.csv: line 2"},
		{file: "a.csv", text: "7,1", problem: "wrong number of fields"},
		{file: "a.csv", problem: "has no calls"},
		{file: "a.jsonl", text: "<html>", problem: "a.jsonl: row 1"},
	} {
		path := filepath.Join(t.TempDir(), c.file)
		require.NoError(t, os.WriteFile(path, []byte(c.text), 0o600))
		got, err := readTrace(path)
		assert.Equal(t, c.want, got)
		if c.problem != "" {
			assert.ErrorContains(t, err, c.problem)
		}
	}
}
