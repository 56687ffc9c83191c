package main

import (
	"context"
	"errors"
	"net/http"
	"regexp"
	"slices"
	"sync"
	"time"

	"github.com/mistralrate/mistralrate"
	"github.com/mistralrate/mistralrate/examples/internal/demo"
	"github.com/mistralrate/mistralrate/internal/ledger"
)

// This file looks for a limit that no header shows: on requests per second, or on calls in flight.
//
// It sends several calls at once. If some get a bare 429, the number served is the limit, and
// a second experiment tells which kind it is. That one passes one kind and keeps within the other.

const (
	maxAtOnce   = 20
	maxFollowUp = 60
	// callsPerWorker is enough for quick calls to pass a limit per second, wherever the server's seconds begin.
	callsPerWorker = 4
	// lateCallDelay surely reaches another second on the server, whatever the network adds.
	lateCallDelay = 1200 * time.Millisecond
	// rest comes before each experiment, so that earlier calls no longer count.
	rest = 2 * time.Second
)

// A probe is the calls of the experiments. At most one of the last two is made.
type probe struct {
	AtOnce []probeCall `json:"at_once,omitempty"`
	// BackToBack has as many workers as AtOnce had calls served. Each sends a call as its last one ends.
	BackToBack []probeCall `json:"back_to_back,omitempty"`
	// Overlapping has that many calls at once, and one more in a later second while they are in flight.
	Overlapping []probeCall `json:"overlapping,omitempty"`
}

type probeCall struct {
	Sent   time.Time `json:"sent"`
	Ended  time.Time `json:"ended"`
	Status int       `json:"status"`         // zero if no answer came
	Bare   bool      `json:"bare,omitempty"` // it got a 429 that neither its headers nor its body explain
	Tokens int64     `json:"tokens"`
}

func (c probeCall) served() bool { return c.Status == http.StatusOK }

func (c probeCall) bare() bool { return c.Bare }

func (p probe) calls() []probeCall { return slices.Concat(p.AtOnce, p.BackToBack, p.Overlapping) }

// A prober sends its calls straight to the base, since the transport would pace them.
type prober struct {
	options
	base http.RoundTripper
	room int // how many more calls the stated cost and the server's headers allow
}

// roomAfter is how many more calls can be made after those of a run, of which one at least was served.
func roomAfter(run []call) int {
	var (
		last    call
		dearest int64
	)
	for _, c := range run {
		if c.served() {
			last = c
			dearest = max(dearest, c.Usage.Prompt+maxTokens, c.Usage.Total)
		}
	}
	if last.Usage.Total == 0 {
		dearest = int64(tokensPerCall) // The server does not say what calls cost.
	}
	room := maxCost/dearest - int64(len(run))
	for _, l := range learn(last, last.headerNames()).Limits {
		switch l.Resource {
		case ledger.Requests:
			room = min(room, int64(l.Remaining))
		case ledger.Tokens:
			room = min(room, int64(l.Remaining)/dearest-1) // A stream's headers leave out its own tokens.
		}
	}
	return int(room)
}

// run makes the experiments. It returns what it saw, even if ctx ends.
func (p *prober) run(ctx context.Context) probe {
	var result probe
	width := min(maxAtOnce, p.room)
	if width < 2 || !sleep(ctx, rest) {
		return result
	}
	result.AtOnce = p.atOnce(ctx, width)
	served := filter(result.AtOnce, probeCall.served)
	if len(served) == 0 || !slices.ContainsFunc(result.AtOnce, probeCall.bare) {
		return result
	}

	room := min(maxFollowUp, p.room-width)
	if room <= len(served) || !sleep(ctx, rest) {
		return result
	}
	if outlast(served, served[0].Sent.Add(lateCallDelay)) {
		result.Overlapping = p.overlapping(ctx, len(served))
	} else {
		result.BackToBack = p.backToBack(ctx, len(served), min(callsPerWorker, room/len(served)))
	}
	return result
}

// outlast reports whether all of calls were served, and were still in flight when a call that was sent at t arrived.
func outlast(calls []probeCall, t time.Time) bool {
	const roundTrip = 200 * time.Millisecond
	return !slices.ContainsFunc(calls, func(c probeCall) bool { return !c.served() || c.Ended.Before(t.Add(roundTrip)) })
}

func (p *prober) atOnce(ctx context.Context, width int) []probeCall {
	return inParallel(width, func(int) []probeCall { return []probeCall{p.chat(ctx, maxTokens)} })
}

// backToBack asks for one token, so that its calls are quick.
func (p *prober) backToBack(ctx context.Context, workers, each int) []probeCall {
	return inParallel(workers, func(int) []probeCall {
		var calls []probeCall
		for range each {
			c := p.chat(ctx, 1)
			calls = append(calls, c)
			if !c.served() {
				break
			}
		}
		return calls
	})
}

// overlapping returns the late call last.
func (p *prober) overlapping(ctx context.Context, width int) []probeCall {
	return inParallel(width+1, func(worker int) []probeCall {
		if worker == width {
			sleep(ctx, lateCallDelay)
		}
		return []probeCall{p.chat(ctx, maxTokens)}
	})
}

// inParallel runs so many workers at once, and returns their calls in the workers' order.
func inParallel(workers int, work func(worker int) []probeCall) []probeCall {
	calls := make([][]probeCall, workers)
	var all sync.WaitGroup
	for i := range workers {
		all.Go(func() { calls[i] = work(i) })
	}
	all.Wait()
	return slices.Concat(calls...)
}

// otherCause matches a 429 that blames a busy server or a lack of money.
var otherCause = regexp.MustCompile(`(?i)capacity|high demand|overloaded|resource.exhausted|insufficient|budget|spend`)

func (p *prober) chat(ctx context.Context, completion int) probeCall {
	watcher := &recorder{base: p.base, key: p.key}
	sent := now()
	body, err := p.client(watcher).Post(ctx, demo.ChatRoute, chatBody(p.model, false, completion))
	c := probeCall{Sent: sent, Ended: now(), Tokens: usageIn(body).Total}
	if err == nil {
		c.Status = http.StatusOK
	} else if failure, ok := errors.AsType[*demo.StatusError](err); ok {
		c.Status = failure.Status
		c.Bare = watcher.Calls[0].namesNoLimit() && !otherCause.MatchString(failure.Error())
	}
	return c
}

// namesNoLimit reports whether c got a 429 whose headers show room for it under every limit.
func (c call) namesNoLimit() bool {
	if c.Status != http.StatusTooManyRequests {
		return false
	}
	return !slices.ContainsFunc(learn(c, c.headerNames()).Limits, func(l mistralrate.LimitStats) bool {
		return l.Remaining < 1 || (l.Resource == ledger.Tokens && l.Remaining < float64(tokensPerCall))
	})
}

// sleep reports false if ctx ends first.
func sleep(ctx context.Context, d time.Duration) bool {
	select {
	case <-time.After(d):
		return true
	case <-ctx.Done():
		return false
	}
}

func filter[T any](items []T, keep func(T) bool) []T {
	return slices.DeleteFunc(slices.Clone(items), func(item T) bool { return !keep(item) })
}
