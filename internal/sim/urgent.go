package sim

import (
	"context"
	"math/rand/v2"
	"sync"
	"time"

	"github.com/mistralrate/mistralrate/mistraltest"
)

// Urgent lists backlogs of low priority, with an urgent chat about every ten
// seconds. The waits are those of the chats, after the warm-up.
func Urgent() []Load {
	return []Load{
		{Name: "100 requests a minute", Must: Target{Used: 93}, script: urgent(mistraltest.Requests, 100, 2000)},
		{Name: "tokens, prompts near 2,000", Must: Target{Used: 93}, script: urgent(mistraltest.Tokens, 200_000, 2000)},
		{Name: "tokens, prompts near 40,000", Must: Target{Used: 75}, Repeats: 12, script: urgent(mistraltest.Tokens, 200_000, 40_000)},
	}
}

func urgent(resource mistraltest.Resource, limit, prompt int64) func(*run) {
	return func(r *run) {
		r.connect(boundBy(resource, r.near(limit)))
		stop := r.backlog(32, func(random *rand.Rand) call {
			c := prompts(prompt*3/4, prompt*5/4)(random)
			c.priority = -1
			c.untimed = true
			return c
		})
		defer stop()

		var chats sync.WaitGroup
		for at := r.chatGap(); at < Length; at += r.chatGap() {
			c := chat(r.random, r.near(700), r.near(100))
			c.priority = 1
			c.untimed = at < warmUp
			chats.Go(func() {
				time.Sleep(at)
				r.send(context.Background(), r.transports[0], c)
			})
		}
		r.measure()
		chats.Wait()
	}
}

func (r *run) chatGap() time.Duration { return between(r.random, 5*time.Second, 15*time.Second) }
