package mistraltest

import (
	"cmp"
	"encoding/base64"
	"fmt"
	"strings"
	"time"
)

// events are the parts of a stream.
type events struct {
	first string
	word  func(string) string
	last  []string
}

func embeddingsBody(j *job, now time.Time) string {
	vectors := list(len(j.Texts), func(i int) string {
		return fmt.Sprintf(`{"object":"embedding","embedding":[%d,0.5,-0.25],"index":%d}`, len(j.Texts[i]), i)
	})
	return fmt.Sprintf(`{%s,"data":%s,%s}`, envelope(j, now, "list"), vectors, usage(j.reply))
}

func ocrBody(j *job, _ time.Time) string {
	pages := list(int(j.cost()), func(i int) string {
		return fmt.Sprintf(`{"index":%d,"markdown":%s,"images":[],"dimensions":null}`, i, quote(j.reply.Text))
	})
	return fmt.Sprintf(`{"pages":%s,"model":%s,"usage_info":{"pages_processed":%d,"doc_size_bytes":%d}}`, pages, quote(j.Model), j.cost(), size(j))
}

func transcriptionBody(j *job, _ time.Time) string { return "{" + transcript(j) + "}" }

func transcriptionEvents(j *job, _ time.Time) events {
	return events{
		word: func(word string) string {
			return namedEvent("transcription.text.delta", fmt.Sprintf(`"text":%s`, quote(word)))
		},
		last: []string{namedEvent("transcription.done", transcript(j))},
	}
}

func transcript(j *job) string {
	r := j.reply
	return fmt.Sprintf(`"model":%s,"text":%s,"language":null,"segments":[],"usage":{"prompt_audio_seconds":%d,"prompt_tokens":%d,"total_tokens":%d,"completion_tokens":%d}`,
		quote(j.Model), quote(r.Text), j.cost(), r.PromptTokens, r.PromptTokens+r.CompletionTokens, r.CompletionTokens)
}

func speechBody(j *job, _ time.Time) string {
	return fmt.Sprintf(`{"audio_data":%q}`, base64.StdEncoding.EncodeToString([]byte(j.reply.Text)))
}

func agentBody(j *job, now time.Time) string {
	return fmt.Sprintf(`{"id":%s,"object":"agent","model":%s,"name":%s,"version":0,"versions":[0],"created_at":%q,"updated_at":%[4]q,"deployment_chat":false,"source":"api"}`,
		quote(j.id), quote(j.prompt.model), quote(j.name), now.UTC().Format(time.RFC3339))
}

func fileBody(j *job, now time.Time) string {
	sampleType := "instruct"
	switch j.purpose {
	case "batch":
		sampleType = "batch_request"
	case "ocr":
		sampleType = "ocr_input"
	}
	return fmt.Sprintf(`{"id":%s,"object":"file","bytes":%d,"created_at":%d,"filename":%s,"purpose":%s,"sample_type":%q,"source":"upload"}`,
		quote(j.id), size(j), now.Unix(), quote(j.name), quote(cmp.Or(j.purpose, "fine-tune")), sampleType)
}

func size(j *job) int { return len(strings.Join(j.Texts, "")) }

func envelope(j *job, now time.Time, object string) string {
	return fmt.Sprintf(`"id":"fake-%d","object":%q,"created":%d,"model":%s`, j.Number, object, now.Unix(), quote(j.Model))
}

func usage(r Reply) string {
	return fmt.Sprintf(`"usage":{"prompt_tokens":%d,"total_tokens":%d,"completion_tokens":%d,"prompt_tokens_details":{"cached_tokens":%d}}`,
		r.PromptTokens, r.PromptTokens+r.CompletionTokens, r.CompletionTokens, r.CachedTokens)
}

func namedEvent(name, members string) string {
	return fmt.Sprintf("event: %s\ndata: {\"type\":%[1]q,%s}\n\n", name, members)
}

func list(n int, item func(i int) string) string {
	items := make([]string, n)
	for i := range items {
		items[i] = item(i)
	}
	return "[" + strings.Join(items, ",") + "]"
}
