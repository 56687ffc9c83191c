package recent

import (
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
)

func TestAMapKeepsWhatWasLastUsed(t *testing.T) {
	const size, used = 10, -1
	m := New[int, int](size)
	m.Set(used, 7)
	for i := 1; i <= 1000; i++ {
		m.Set(i, i)
		value, _ := m.Get(used)
		assert.Equal(t, 7, value)
	}
	for i := 1; i <= 1000; i++ {
		_, kept := m.Get(i)
		assert.Equal(t, i > 1000-(size-1), kept, i)
	}
}

func TestAMemoKeepsTheResultsOfShortTexts(t *testing.T) {
	for text, want := range map[string]int{"short": 1, strings.Repeat("x", maxText+1): 3} {
		computed := 0
		length := Memo(func(text string) int {
			computed++
			return len(text)
		})
		for range 3 {
			assert.Equal(t, len(text), length(text))
		}
		assert.Equal(t, want, computed)
	}
}
