package behaviour_test

import (
	"encoding/json"
	"fmt"
	"net/http"
	"strings"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"github.com/tidwall/gjson"

	"github.com/mistralrate/mistralrate"
	"github.com/mistralrate/mistralrate/mistraltest"
)

const (
	vertexURL = "https://europe-west4-aiplatform.googleapis.com/v1/projects/p/locations/europe-west4/publishers/mistralai/models/"
	azureURL  = "https://r.services.ai.azure.com"
)

func requestsByModel(transport *mistralrate.Transport) map[string]int64 {
	requests := map[string]int64{}
	for _, q := range transport.Stats().Quotas {
		requests[q.Model] += q.Requests
	}
	return requests
}

// create posts body, and returns the id of the agent or conversation in the answer.
func create(t *testing.T, transport http.RoundTripper, url, body string) string {
	t.Helper()
	got := do(transport, post(t.Context(), url, body))
	require.Equal(t, http.StatusOK, got.status, got.body)
	object := got.body[strings.IndexByte(got.body, '{'):] // a stream's first
	return gjson.Get(object, "conversation_id").Str + gjson.Get(object, "id").Str
}

func TestAConversationDrawsOnTheModelThatStartedIt(t *testing.T) {
	for _, prefix := range []string{"/v1", "/v1/account/gateway/v1", "/mistral"} {
		for _, stream := range []bool{false, true} {
			url, inputs := host+prefix+"/conversations", fmt.Sprintf(`"inputs":"hi","stream":%t}`, stream)
			transport := mistralrate.NewTransport(mistraltest.NewServer(mistraltest.Config{}), mistralrate.WithAliases("large", "large-latest"))
			small, large := create(t, transport, url, `{"model":"small",`+inputs), create(t, transport, url, `{"model":"large-latest",`+inputs)
			create(t, transport, url+"/"+small, "{"+inputs)
			fork := create(t, transport, url+"/"+large+"/restart", "{"+inputs)
			create(t, transport, url+"/"+fork, "{"+inputs)
			assert.Equal(t, map[string]int64{"small": 2, "large": 3}, requestsByModel(transport), url)
		}
	}
}

func TestAConversationIsKnownBeforeItsBodyIsClosed(t *testing.T) {
	transport := mistralrate.NewTransport(script(step{body: `{"conversation_id":"c"}`}))
	resp, err := transport.RoundTrip(post(t.Context(), host+"/v1/conversations", `{"model":"m","inputs":"hi"}`))
	require.NoError(t, err)
	defer func() { _ = resp.Body.Close() }()
	require.NoError(t, json.NewDecoder(resp.Body).Decode(&struct{}{}))
	succeed(t, transport, post(t.Context(), host+"/v1/conversations/c", `{"inputs":"hi"}`))
	assert.Equal(t, map[string]int64{"m": 2}, requestsByModel(transport))
}

func TestAgentsAndConversationsFromElsewhereAreLearntFromAnswers(t *testing.T) {
	const agent = "ag_1"
	for name, c := range map[string]struct {
		opt  mistralrate.Option
		want map[string]int64
	}{
		"by default":      {mistralrate.Option{}, map[string]int64{agent: 1, "/v1/conversations": 1, "m": 4}},
		"with an alias":   {mistralrate.WithAliases("mine", agent), map[string]int64{"mine": 4, "/v1/conversations": 1, "m": 1}},
		"with own limits": {mistralrate.WithModelLimits(agent, mistralrate.Limits{MaxConcurrent: 1}), map[string]int64{agent: 4, "/v1/conversations": 1, "m": 1}},
	} {
		server := mistraltest.NewServer(mistraltest.Config{})
		require.Equal(t, agent, create(t, server, host+"/v1/agents", `{"model":"m"}`))
		older := create(t, server, host+"/v1/conversations", `{"model":"m","inputs":"hi"}`)

		transport := mistralrate.NewTransport(server, c.opt)
		for range 2 {
			create(t, transport, host+"/v1/agents/completions", `{"agent_id":"`+agent+`","messages":[]}`)
			create(t, transport, host+"/v1/conversations/"+older, `{"inputs":"hi"}`)
		}
		started := create(t, transport, host+"/v1/conversations", `{"agent_id":"`+agent+`","inputs":"hi"}`)
		create(t, transport, host+"/v1/conversations/"+started, `{"inputs":"hi"}`)
		assert.Equal(t, c.want, requestsByModel(transport), name)
	}
}

func TestACloudsTokenMayChangeUnderAMonthlyLimit(t *testing.T) {
	for name, url := range map[string]string{
		"Vertex": vertexURL + "m:rawPredict", "Azure": azureURL + "/models/chat/completions",
		"an endpoint on Vertex": host + "/v1/projects/p/locations/l/endpoints/openapi/chat/completions",
	} {
		simulate(t, name, func(t *testing.T) {
			transport := limited(script(costing(1000)), mistralrate.Limits{TokensPerMonth: 10_000})
			for hour := range 24 {
				do(transport, withKey(post(t.Context(), url, chatBody("m", "hi")), fmt.Sprint("eyJ.token.", hour)))
				time.Sleep(time.Hour)
			}
			assert.EqualValues(t, 10_000, transport.Stats().MonthTokens)
		})
	}
}

func TestQuotasOnClouds(t *testing.T) {
	const (
		keyPrint = "2c70e12b7a0646f9" // of "key"
		nameless = `{"messages":[]}`
	)
	monthly := mistralrate.WithLimits(mistralrate.Limits{TokensPerMonth: 1e6})
	for _, c := range []struct {
		url, header, body string
		opt               mistralrate.Option
		account, model    string
	}{
		{url: vertexURL + "m:streamRawPredict", header: "Authorization: Bearer ya29.a", account: "projects/p/locations/europe-west4", model: "m"},
		{url: azureURL + "/openai/deployments/d/chat/completions", header: "Authorization: Bearer a.b.c", body: nameless, account: "r.services.ai.azure.com", model: "d"},
		{url: azureURL + "/openai/deployments/e/embeddings", header: "Api-Key: key", account: keyPrint, model: "e"},
		{url: azureURL + "/openai/deployments/f/chat/completions", header: "Api-Key: key", body: `{"model":"m"}`, account: keyPrint, model: "f"},

		// Stored spend is found by these, so they must stay as they are.
		{url: chatURL, header: "Authorization: Bearer key", body: `{"model":"m"}`, account: keyPrint, model: "m"},
		{url: azureURL + "/openai/deployments/d/chat/completions", header: "Api-Key: key", body: `{"model":"m"}`, opt: monthly, account: keyPrint, model: "m"},
		{url: azureURL + "/openai/deployments/d/chat/completions", header: "Api-Key: key", body: `{"model":"m"}`, opt: mistralrate.WithModelLimits("m", oneASecond), account: keyPrint, model: "m"},
		{url: azureURL + "/v1/chat/completions", header: "Authorization: Bearer key", body: nameless, account: keyPrint, model: "/v1/chat/completions"},
		{url: vertexURL + "m:rawPredict", header: "X-Goog-Api-Key: key", model: "m"},
		{url: vertexURL + "m:rawPredict", header: "Authorization: Bearer ya29.a", opt: mistralrate.WithOrganization("us"), account: "us", model: "m"},
	} {
		transport, req := mistralrate.NewTransport(script(step{}), c.opt), post(t.Context(), c.url, c.body)
		name, value, _ := strings.Cut(c.header, ": ")
		req.Header.Set(name, value)
		succeed(t, transport, req)
		q := onlyQuota(t, transport)
		assert.Equal(t, []string{c.account, c.model}, []string{q.Account, q.Model}, "%s %s", c.url, c.header)
	}
}

func TestVertexTellsItsRoutesApartByTheirBodies(t *testing.T) {
	for body, want := range map[string]string{
		`{"document":{"document_url":"data:,"}}`: "ocr m", `{"prompt":"def"}`: "text_completion m", `{"messages":[]}`: "chat m",
	} {
		provider, spans := tracing(t)
		transport := mistralrate.NewTransport(script(step{body: `{"usage_info":{"pages_processed":1}}`}), provider)
		succeed(t, transport, post(t.Context(), vertexURL+"m:rawPredict", body))
		assert.Equal(t, want, last(spans).Name())
		assert.Equal(t, want == "ocr m", transport.Stats().MonthTokens == 0, want)
	}
}

// Azure names no cost, so each answer is counted by a guess, and the first guesses are far too high.
func TestAzuresLimitsAreLearntAndKept(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		server := mistraltest.NewServer(mistraltest.Config{Limits: mistraltest.PerMinute(1000, 1200)})
		var sent atomic.Int64
		azure := roundTripFunc(func(req *http.Request) (*http.Response, error) {
			n := time.Duration(sent.Add(1))
			time.Sleep(n * 37 % 101 * time.Millisecond)
			resp, err := server.RoundTrip(req)
			time.Sleep(n*61%103*time.Millisecond + n) // answers overtake each other
			if err == nil {
				theirs := resp.Header
				resp.Header = http.Header{}
				for resource, name := range map[string]string{"requests": "req", "tokens": "tokens"} {
					resp.Header.Set("x-ratelimit-limit-"+resource, theirs.Get("x-ratelimit-limit-"+name+"-minute"))
					resp.Header.Set("x-ratelimit-remaining-"+resource, theirs.Get("x-ratelimit-remaining-"+name+"-minute"))
					resp.Header.Set("x-ratelimit-renewalperiod-"+resource, "60")
				}
			}
			return resp, err
		})
		transport, began := mistralrate.NewTransport(azure), time.Now()
		burst(t, transport, 1)
		burst(t, transport, 300) // three minutes' tokens
		assert.LessOrEqual(t, server.Counts().Limited, 3)
		assert.Less(t, time.Since(began), 200*time.Second)
		assert.Contains(t, fmt.Sprint(onlyQuota(t, transport).Limits), "tokens minute learnt 1200")
	})
}
