package sim

import (
	"time"

	fake "github.com/mistralrate/mistralrate/mistraltest"
)

// Overloads lists random arrivals above a quota of about 120 calls a minute,
// whose callers give up after 30 s. Used counts only answers that came in time.
func Overloads() []Load {
	must := Target{Used: 95}
	return []Load{
		{Name: "120%, with deadlines", Must: must, script: overload(fake.Requests, 1.2, false)},
		{Name: "200%, with deadlines", Must: must, script: overload(fake.Requests, 2, false)},
		{Name: "150% of tokens, with deadlines", Must: must, script: overload(fake.Tokens, 1.5, false)},
		{Name: "120%, hanging up", Must: must, script: overload(fake.Requests, 1.2, true)},
		{Name: "200%, hanging up", Must: must, script: overload(fake.Requests, 2, true)},
	}
}

func overload(resource fake.Resource, offered float64, hangsUp bool) func(*run) {
	const leastPrompt, mostPrompt = 200, 2000
	const leastCompletion, mostCompletion = 175, 575 // 2 to 6 s
	return func(r *run) {
		calls := r.near(120)
		limit := calls
		if resource == fake.Tokens {
			limit *= (leastPrompt + mostPrompt + leastCompletion + mostCompletion) / 2
		}
		r.connect(boundBy(resource, limit))
		for time.Since(r.server.started) < Length {
			c := chat(r.random, between[int64](r.random, leastPrompt, mostPrompt), between[int64](r.random, leastCompletion, mostCompletion))
			c.patience, c.hangsUp = 30*time.Second, hangsUp
			r.start(c)
			time.Sleep(time.Duration(r.random.ExpFloat64() * float64(time.Minute) / (offered * float64(calls))))
		}
		r.callers.Wait()
		r.result.Used = 100 * float64(r.answered) / (float64(limit) * Length.Minutes())
	}
}
