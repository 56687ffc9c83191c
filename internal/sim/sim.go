// Package sim runs saturating loads against the fake API in simulated time.
package sim

import (
	"bytes"
	"context"
	"fmt"
	"io"
	"math/rand/v2"
	"net/http"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/mistralrate/mistralrate/mistraltest"
)

const (
	// Length is how long a load runs.
	Length = 20 * time.Minute
	// Step is the time between two samples.
	Step = 10 * time.Second
	// warmUp is left out of Result.Used, since an opening burst would flatter it.
	warmUp = 2 * time.Minute
)

// A Result is what a run measured.
type Result struct {
	Used     float64 // percent of the binding limit, after the warm-up
	Refusals float64 // quota 429s for every 100 calls served, over the whole run
	Lost     int     // calls that ended without a 200
	Samples  []Sample
}

// A Sample holds running totals.
type Sample struct{ Served, Refused int }

// A Client builds the transport under test. It is told the load, if it wants to know.
type Client func(base http.RoundTripper, l Load) http.RoundTripper

type run struct {
	Load
	server                *mistraltest.Server
	served, refused, lost atomic.Int64
}

// Run sends l through client. The seed picks the workers, the prompts, the
// server's clock and the network's delay.
func Run(t *testing.T, l Load, client Client, seed uint64) (result Result) {
	t.Helper()
	synctest.Test(t, func(t *testing.T) {
		random := rand.New(rand.NewPCG(seed, 0))
		r := &run{Load: l}
		r.server = mistraltest.NewServer(mistraltest.Config{
			Limits: l.Limits, Headers: l.Headers, BareStreams: l.BareStreams, Reply: l.reply(seed),
			ClockSkew:    time.Duration(random.Int64N(int64(4*time.Minute))) - 2*time.Minute,
			NetworkDelay: time.Duration(5+random.IntN(45)) * time.Millisecond,
		})
		ctx, stop := context.WithCancel(t.Context())
		var running sync.WaitGroup
		transports := make([]http.RoundTripper, max(1, l.Transports))
		for i := range transports {
			transports[i] = client(r, l)
		}
		for i := range max(l.MinWorkers, []int{8, 400, 50}[seed%3]) {
			running.Go(func() { r.work(ctx, transports[i%len(transports)], rand.New(rand.NewPCG(seed, uint64(i)+1))) })
		}
		if l.ForeignShare > 0 {
			running.Go(func() { r.compete(ctx, random) })
		}
		result = r.measure()
		stop()
		running.Wait()
		time.Sleep(time.Minute) // for the server to notice
	})
	return result
}

// RoundTrip is the base transport: the server, with our quota 429s counted.
func (r *run) RoundTrip(req *http.Request) (*http.Response, error) {
	// The server takes the cost from truthHeader, and parsing prompts would be most of the run.
	_ = req.Body.Close()
	req = req.WithContext(req.Context())
	req.Body = io.NopCloser(strings.NewReader(fmt.Sprintf(`{"model":"mistral-small-latest","stream":%t}`, r.Streams)))
	resp, err := r.server.RoundTrip(req)
	if err == nil && resp.StatusCode == http.StatusTooManyRequests && resp.Header.Get(faultHeader) == "" {
		r.refused.Add(1)
	}
	return resp, err
}

func (r *run) measure() (result Result) {
	bound := r.Limits[0]
	spent := func() float64 {
		if bound.Resource == mistraltest.Tokens {
			return float64(r.server.Counts().Tokens)
		}
		return float64(r.server.Counts().Served)
	}
	var allowed, before float64
	for elapsed := time.Duration(0); elapsed < Length; elapsed += Step {
		if elapsed == warmUp {
			allowed, before = 0, spent()
		}
		if elapsed == Length/2 && r.ChangeBy > 0 {
			bound.Max = int64(float64(bound.Max) * r.ChangeBy)
			r.server.SetLimits(append([]mistraltest.Limit{bound}, r.Limits[1:]...)...)
		}
		time.Sleep(Step)
		allowed += float64(bound.Max) * float64(Step) / float64(bound.Window)
		result.Samples = append(result.Samples, Sample{int(r.served.Load()), int(r.refused.Load())})
	}
	result.Used = 100 * (spent() - before) / allowed
	result.Refusals = 100 * float64(r.refused.Load()) / float64(max(1, r.served.Load()))
	result.Lost = int(r.lost.Load())
	return result
}

func (r *run) work(ctx context.Context, transport http.RoundTripper, random *rand.Rand) {
	for ctx.Err() == nil {
		if send(transport, r.request(ctx, random)) {
			r.served.Add(1)
		} else if ctx.Err() == nil {
			r.lost.Add(1)
		}
	}
}

// compete is another program that sends its share at random times, whatever the answer.
func (r *run) compete(ctx context.Context, random *rand.Rand) {
	bound := r.Limits[0]
	calls := r.ForeignShare * float64(bound.Max)
	if bound.Resource == mistraltest.Tokens {
		calls /= (minPrompt + maxPrompt + maxCompletion) / 2
	}
	for ctx.Err() == nil {
		go send(r.server, r.request(ctx, random))
		time.Sleep(min(Step, time.Duration(random.ExpFloat64()*float64(bound.Window)/calls)))
	}
}

func send(transport http.RoundTripper, req *http.Request) bool {
	resp, err := transport.RoundTrip(req)
	if err != nil {
		return false
	}
	defer func() { _ = resp.Body.Close() }()
	_, err = io.Copy(io.Discard, resp.Body)
	return err == nil && resp.StatusCode == http.StatusOK
}

const (
	minPrompt, maxPrompt = 20, 4000
	maxCompletion        = 500
	tokenTime            = 10 * time.Millisecond
	truthHeader          = "Sim-Tokens" // tells the server what a request costs
	faultHeader          = "Sim-Fault"
)

var filler = strings.Repeat("lorem ipsum ", 20_000)

func (l Load) request(ctx context.Context, random *rand.Rand) *http.Request {
	prompt, completion := minPrompt+random.IntN(maxPrompt-minPrompt+1), 1+random.IntN(maxCompletion)
	var body bytes.Buffer
	fmt.Fprintf(&body, `{"messages":[{"role":"user","content":[{"type":"text","text":"%s"}`, filler[:int(float64(prompt)*(3+3*random.Float64()))])
	if l.Images {
		prompt += 150 + random.IntN(2900)
		fmt.Fprintf(&body, `,{"type":"image_url","image_url":"data:image/png;base64,%s"}`, filler[:20_000+random.IntN(200_000)])
	}
	body.WriteString(`]}],`)
	if random.IntN(2) == 0 {
		body.WriteString(`"max_tokens":32000,`)
	}
	fmt.Fprintf(&body, `"stream":%t,"model":"mistral-small-latest"}`, l.Streams)
	req, _ := http.NewRequestWithContext(ctx, http.MethodPost, "http://127.0.0.1/v1/chat/completions", &body)
	req.Header.Set(truthHeader, fmt.Sprint(prompt, completion))
	return req
}

func (l Load) reply(seed uint64) func(mistraltest.Call) mistraltest.Reply {
	return func(call mistraltest.Call) mistraltest.Reply {
		r := mistraltest.Reply{Text: "Simulated words."}
		_, _ = fmt.Sscan(call.Header.Get(truthHeader), &r.PromptTokens, &r.CompletionTokens)
		r.CachedTokens = int64(l.Cached * float64(r.PromptTokens))
		r.Duration = 200*time.Millisecond + time.Duration(r.CompletionTokens)*tokenTime
		if random := rand.New(rand.NewPCG(seed, uint64(call.Number))); random.Float64() < l.Faults {
			r.Fault = []*mistraltest.Fault{mistraltest.Unavailable(), mistraltest.OverCapacity()}[random.IntN(2)]
			r.Fault.Header = http.Header{faultHeader: {"1"}}
		}
		return r
	}
}
