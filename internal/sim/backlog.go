package sim

import (
	"context"
	"math/rand/v2"
	"time"

	"github.com/mistralrate/mistralrate/mistraltest"
)

const (
	// Length is how long a load runs, unless it has an end of its own.
	Length = 20 * time.Minute
	// Step is the time between two samples.
	Step = 10 * time.Second
	// warmUp is left out of a backlog's Result.Used, since an opening burst would flatter it.
	warmUp = 2 * time.Minute
)

// backlog starts workers that send their next call as soon as the last has ended, until stop.
func (r *run) backlog(workers int, next func(*rand.Rand) call) (stop func()) {
	ctx, stop := context.WithCancel(context.Background())
	r.spawn(workers, func(w worker) {
		for ctx.Err() == nil {
			start := time.Now()
			r.send(ctx, w.transport, next(w.random))
			if time.Since(start) == 0 {
				time.Sleep(Step) // or a client that refuses at once would stop the clock
			}
			w.stagger()
		}
	})
	return stop
}

// measure samples the run for its Length, and works out the quota used.
func (r *run) measure() {
	bound := r.Limits[0]
	var allowed, before float64
	for elapsed := time.Duration(0); elapsed < Length; elapsed += Step {
		if elapsed == warmUp {
			allowed = 0
			before = r.spent()
		}
		if elapsed == Length/2 && r.ChangeBy > 0 {
			bound = r.server.scaleLimit(r.ChangeBy)
		}
		time.Sleep(Step)
		allowed += float64(bound.Max) * float64(Step) / float64(bound.Window)
		r.mu.Lock()
		r.result.Samples = append(r.result.Samples, Sample{Served: r.result.Served, Refused: int(r.server.refused.Load())})
		r.mu.Unlock()
	}
	r.result.Used = 100 * (r.spent() - before) / allowed
}

// spent is how much of the binding limit's resource has been used so far.
func (r *run) spent() float64 {
	switch r.Limits[0].Resource {
	case mistraltest.Requests:
		return float64(r.server.api.Counts().Served)
	case mistraltest.Tokens:
		return float64(r.server.api.Counts().Tokens)
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	return float64(r.answered)
}
