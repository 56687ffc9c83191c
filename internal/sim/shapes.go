package sim

import (
	"fmt"
	"math"
	"math/rand/v2"
	"time"

	"github.com/mistralrate/mistralrate/mistraltest"
)

// Shapes lists backlogs of calls that are large, slow or uneven.
func Shapes() []Load {
	usual := Target{Used: 85, Refusals: 2}
	return []Load{
		{Name: "reasoning", Must: usual, script: shape(mistraltest.Tokens, 200_000, 128, reasoning(false))},
		{Name: "reasoning, streamed", Must: usual, script: shape(mistraltest.Tokens, 200_000, 128, reasoning(true))},
		{Name: "documents of 20,000 to 90,000", Must: usual, script: shape(mistraltest.Tokens, 200_000, 32, prompts(20_000, 90_000))},
		{Name: "2,000 to 10,000 under a limit of 20,000", Must: usual, script: shape(mistraltest.Tokens, 20_000, 32, prompts(2000, 10_000))},
		{Name: "one in a hundred is 120,000", Must: Target{Used: 80, Refusals: 2}, script: shape(mistraltest.Tokens, 200_000, 32, rareGiant)},
		{Name: "completions switch between 5 and 3,000", Must: usual, script: shape(mistraltest.Tokens, 200_000, 64, switching)},
		// Nothing tells a document's pages before it is sent, so its 429s have no target.
		{Name: "OCR of 1 to 300 pages", Must: Target{Used: 70, Refusals: math.Inf(1)}, script: shape(mistraltest.Pages, 625, 8, document)},
	}
}

func shape(resource mistraltest.Resource, limit int64, workers int, next func(*rand.Rand) call) func(*run) {
	return func(r *run) {
		r.connect(boundBy(resource, r.near(limit)))
		stop := r.backlog(workers, next)
		defer stop()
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
	completion := int64(5)
	if time.Now().Minute()%8 >= 4 {
		completion = 3000
	}
	return chat(random, between[int64](random, 200, 2000), completion)
}

func document(random *rand.Rand) call {
	const pageTime = 30 * time.Millisecond
	pages := between[int64](random, 1, 300)
	id := random.Uint32()
	body := func(b []byte) []byte {
		return fmt.Appendf(b, `{"model":"mistral-ocr-latest","document":{"type":"document_url","document_url":"https://example.com/%08x.pdf"}}`, id)
	}
	return call{ocr: true, prompt: pages, takes: firstToken + time.Duration(pages)*pageTime, body: body}
}
