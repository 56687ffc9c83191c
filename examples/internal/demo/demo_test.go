package demo

import (
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

func TestTheAnswerIsTextWhateverFormTheContentHas(t *testing.T) {
	for content, want := range map[string]string{
		`"[1]"`: "[1]",
		`null`:  "",
		`[{"type":"thinking","thinking":[{"type":"text","text":"Hm."}]},{"type":"text","text":"Par"},{"type":"text","text":"is"}]`: "Paris",
	} {
		answer, err := Answer([]byte(`{"choices":[{"message":{"content":` + content + `}}]}`))
		require.NoError(t, err)
		assert.Equal(t, want, answer)
	}
}
