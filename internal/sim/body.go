package sim

import (
	"math/rand/v2"
	"strconv"
	"strings"
)

// Every call names Model. Some situations have FallbackModel too.
const (
	Model         = "mistral-small-latest"
	FallbackModel = "ministral-8b-latest"
)

var filler = strings.Repeat("lorem ipsum ", 5000)

func bytesPerToken(random *rand.Rand) float64 { return 3 + 3*random.Float64() }

func sizeOf(tokens int64, bytesPerToken float64) int { return int(float64(tokens) * bytesPerToken) }

// A message is size bytes of text. It starts with its id, so only messages that are meant to be equal are.
type message struct {
	id   uint64
	size int
}

func (m message) appendText(b []byte) []byte {
	end := len(b) + m.size
	b = strconv.AppendUint(b, m.id, 36)
	for len(b) < end {
		b = append(b, filler[:min(len(filler), end-len(b))]...)
	}
	return b[:end]
}

func (m message) appendTo(b []byte, role string) []byte {
	return append(m.appendText(openMessage(b, role)), `"}`...)
}

func openMessage(b []byte, role string) []byte {
	if b[len(b)-1] != '[' {
		b = append(b, ',')
	}
	b = append(append(b, `{"role":"`...), role...)
	return append(b, `","content":"`...)
}

func openChat(b []byte) []byte { return append(b, `{"messages":[`...) }

func closeChat(b []byte, stream bool) []byte { return appendModel(append(b, `],`...), stream) }

func appendModel(b []byte, stream bool) []byte {
	b = strconv.AppendBool(append(b, `"stream":`...), stream)
	return append(b, `,"model":"`+Model+`"}`...)
}
