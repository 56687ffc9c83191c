package sim

import (
	"fmt"
	"math"
	"math/rand/v2"
	"time"

	fake "github.com/mistralrate/mistralrate/mistraltest"
)

// Shapes lists backlogs of calls that are large, slow or uneven.
func Shapes() []Load {
	usual := Target{85, 2}
	return []Load{
		{Name: "reasoning", Must: usual, script: shape(fake.Tokens, 200_000, 128, reasoning(false))},
		{Name: "reasoning, streamed", Must: usual, script: shape(fake.Tokens, 200_000, 128, reasoning(true))},
		{Name: "documents of 20,000 to 90,000", Must: usual, script: shape(fake.Tokens, 200_000, 32, prompts(20_000, 90_000))},
		{Name: "2,000 to 10,000 under a limit of 20,000", Must: usual, script: shape(fake.Tokens, 20_000, 32, prompts(2000, 10_000))},
		{Name: "one in a hundred is 120,000", Must: Target{80, 2}, script: shape(fake.Tokens, 200_000, 32, rareGiant)},
		{Name: "completions switch between 5 and 3,000", Must: usual, script: shape(fake.Tokens, 200_000, 64, switching)},
		// Nothing tells a document's pages before it is sent, so its 429s have no target.
		{Name: "OCR of 1 to 300 pages", Must: Target{70, math.Inf(1)}, script: shape(fake.Pages, 625, 8, document)},
	}
}

func shape(resource fake.Resource, limit int64, workers int, next func(*rand.Rand) call) func(*run) {
	return func(r *run) {
		r.connect(boundBy(resource, r.near(limit)))
		defer r.backlog(workers, next)()
		r.measure()
	}
}

func prompts(least, most int64) func(*rand.Rand) call {
	return func(random *rand.Rand) call {
		return chat(random, between(random, least, most), between[int64](random, 1, maxCompletion))
	}
}

func reasoning(stream bool) func(*rand.Rand) call {
	return func(random *rand.Rand) call {
		c := chatOrStream(random, between[int64](random, 50, 500), between[int64](random, 1000, 10_000), stream)
		c.takes = firstToken + time.Duration(c.completion)*15*time.Millisecond
		return c
	}
}

func rareGiant(random *rand.Rand) call {
	if random.IntN(100) == 0 {
		return prompts(120_000, 120_000)(random)
	}
	return prompts(200, 2000)(random)
}

// switching changes every four minutes. Simulated time starts on such a boundary.
func switching(random *rand.Rand) call {
	return chat(random, between[int64](random, 200, 2000), []int64{5, 3000}[time.Now().Minute()/4%2])
}

func document(random *rand.Rand) call {
	pages, id := between[int64](random, 1, 300), random.Uint32()
	return call{ocr: true, prompt: pages, takes: firstToken + time.Duration(pages)*30*time.Millisecond, body: func(b []byte) []byte {
		return fmt.Appendf(b, `{"model":"mistral-ocr-latest","document":{"type":"document_url","document_url":"https://example.com/%08x.pdf"}}`, id)
	}}
}
