package sim

import (
	"time"

	"github.com/mistralrate/mistralrate/mistraltest"
)

// Overloads lists random arrivals above a quota of about 120 calls a minute,
// whose callers give up after 30 s. Used counts only answers that came in time.
func Overloads() []Load {
	must := Target{Used: 95}
	return []Load{
		{Name: "120%, with deadlines", Must: must, script: overload(mistraltest.Requests, 1.2, false)},
		{Name: "200%, with deadlines", Must: must, script: overload(mistraltest.Requests, 2, false)},
		{Name: "150% of tokens, with deadlines", Must: must, script: overload(mistraltest.Tokens, 1.5, false)},
		{Name: "120%, hanging up", Must: must, script: overload(mistraltest.Requests, 1.2, true)},
		{Name: "200%, hanging up", Must: must, script: overload(mistraltest.Requests, 2, true)},
	}
}

func overload(resource mistraltest.Resource, offered float64, hangsUp bool) func(*run) {
	const leastPrompt, mostPrompt = 200, 2000
	const leastCompletion, mostCompletion = 175, 575 // 2 to 6 s
	return func(r *run) {
		calls := r.near(120)
		limit := calls
		if resource == mistraltest.Tokens {
			limit *= (leastPrompt + mostPrompt + leastCompletion + mostCompletion) / 2
		}
		r.connect(boundBy(resource, limit))
		for r.elapsed() < Length {
			prompt := between[int64](r.random, leastPrompt, mostPrompt)
			completion := between[int64](r.random, leastCompletion, mostCompletion)
			c := chat(r.random, prompt, completion)
			c.patience = 30 * time.Second
			c.hangsUp = hangsUp
			r.start(c)
			time.Sleep(nextArrival(r.random, offered*float64(calls)))
		}
		r.callers.Wait()
		r.result.Used = 100 * float64(r.answered) / (float64(limit) * Length.Minutes())
	}
}
