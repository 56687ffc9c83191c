package sim

import (
	"context"
	"time"

	"github.com/mistralrate/mistralrate/mistraltest"
)

// A hiddenJob is a batch under a limit that no header shows, while the minute's headers look healthy.
type hiddenJob struct {
	name  string
	calls int
	takes time.Duration // for each call

	inFlight, perSecond int64 // one of them is the limit
	countRefusals       bool
	models              []string // that share the limit; just Model if empty
}

// Hidden lists batches with no deadlines under hidden limits. By the seed, a batch has 16 workers,
// 64, or one for each call, and a limit per second counts calendar seconds or rolling ones.
func Hidden() []Load {
	const quick, slow = 2 * time.Second, 20 * time.Second
	threeModels := []string{Model, "mistral-medium-latest", "mistral-large-latest"}
	return []Load{
		hiddenJob{name: "6 in flight, 1,800 calls of 2 s", calls: 1800, takes: quick, inFlight: 6}.load(1.25),
		hiddenJob{name: "6 in flight, 360 calls of 20 s", calls: 360, takes: slow, inFlight: 6}.load(1.25),
		hiddenJob{name: "1 in flight, 300 calls of 2 s", calls: 300, takes: quick, inFlight: 1}.load(1.25),
		hiddenJob{name: "6 a second, 3,600 calls", calls: 3600, takes: quick, perSecond: 6}.load(1.25),
		hiddenJob{name: "1 a second that 429s use up, 600 calls", calls: 600, takes: quick, perSecond: 1, countRefusals: true}.load(1.25),
		hiddenJob{name: "1 a second for three models, 450 calls", calls: 450, takes: quick, perSecond: 1, models: threeModels}.load(1.5),
	}
}

// load allows the job slack times its best time, and one 429 for five calls.
func (j hiddenJob) load(slack float64) Load {
	must := Target{Took: time.Duration(slack * float64(j.bestTime())), Refusals: 20}
	return Load{Name: j.name, Must: must, script: j.play}
}

// bestTime is how long the limit needs for the job.
func (j hiddenJob) bestTime() time.Duration {
	if j.inFlight > 0 {
		return time.Duration(j.calls) * j.takes / time.Duration(j.inFlight)
	}
	return time.Duration(j.calls) * time.Second / time.Duration(j.perSecond)
}

func (j hiddenJob) limit(seed uint64) mistraltest.Limit {
	if j.inFlight > 0 {
		return mistraltest.Limit{Resource: mistraltest.InFlight, Max: j.inFlight}
	}
	laws := []mistraltest.Law{mistraltest.CalendarFixed, mistraltest.Rolling}
	limit := hiddenRequests(j.perSecond, time.Second, laws[seed%2])
	limit.AllModels = len(j.models) > 0
	return limit
}

func (j hiddenJob) play(r *run) {
	r.quirks = quirks{hidden: []mistraltest.Limit{j.limit(r.seed)}, countRefusals: j.countRefusals}
	r.connect(boundBy(mistraltest.Requests, r.near(1000)))
	poolSizes := []int{16, 64, j.calls}
	r.share(j.calls, poolSizes[r.seed%3], func(w worker, i int) {
		c := chat(w.random, between[int64](w.random, 100, 1000), 100)
		c.takes = between(w.random, j.takes*3/4, j.takes*5/4)
		if len(j.models) > 0 {
			c = forModel(c, j.models[i%len(j.models)])
		}
		r.send(context.Background(), w.transport, c)
	})
}
