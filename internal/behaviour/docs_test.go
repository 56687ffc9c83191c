package behaviour_test

import (
	"os"
	"regexp"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

func TestTheRecipesInTheManualAreExamplesThatCompile(t *testing.T) {
	read := func(name string) string {
		text, err := os.ReadFile("../../" + name)
		require.NoError(t, err)
		return string(text)
	}
	words := func(text string) string { return strings.Join(strings.Fields(text), " ") }
	recipes, _, _ := strings.Cut(read("docs/usage.md"), "## Options")
	snippets := regexp.MustCompile("(?s)```go\n(.*?)```").FindAllStringSubmatch(recipes, -1)
	require.GreaterOrEqual(t, len(snippets), 4)
	for _, snippet := range snippets {
		assert.Contains(t, words(read("example_test.go")), words(snippet[1]))
	}
}
