package wire

import (
	"encoding/json"
	"slices"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

// outlineOf returns the outline of the value that text starts with, and how much of text that is.
func outlineOf(text string, pieceSize int) (_ string, length int) {
	var o outline
	for piece := range slices.Chunk([]byte(text), pieceSize) {
		length += len(piece) - len(o.write(piece))
		if !o.isOpen() {
			break
		}
	}
	return string(o.text), length
}

func TestAnOutlineLeavesOutOnlyTheBulk(t *testing.T) {
	kept := strings.Repeat("a", maxString-1)
	deep := func(levels int, inner string) string {
		return strings.Repeat("[", levels) + inner + strings.Repeat("]", levels)
	}
	for name, c := range map[string]struct{ value, want string }{
		"nothing":               {`{"a":["]\\",{"b":"\"}"}], "c":1}`, `{"a":["]\\",{"b":"\"}"}], "c":1}`},
		"the end of a string":   {`{"a":"` + kept + `bcd","e":1}`, `{"a":"` + kept + `b","e":1}`},
		"half of an escape":     {`{"a":"` + kept + `\"}","e":1}`, `{"a":"` + kept + `","e":1}`},
		"a long list":           {`{"a":{"b":[` + strings.Repeat("1,", maxValue) + `"]"],"c":2}}`, `{"a":{"b":[],"c":2}}`},
		"a list of empty lists": {`{"a":[` + strings.Repeat("[]", maxValue) + `],"c":2}`, `{"a":[],"c":2}`},
		"what lies deep":        {deep(100_000, "1"), deep(maxDepth+1, "")},
		"too many members":      {`{` + strings.Repeat(`"a":1,`, maxOutline) + `"a":1}`, `{}`},
	} {
		for _, pieceSize := range []int{1, 3, 1 << 30} {
			got, length := outlineOf(c.value+`{"next":1}`, pieceSize)
			assert.Equal(t, c.want, got, name)
			assert.Len(t, c.value, length, name)
		}
	}
}

// FuzzOutline checks the outline against encoding/json. It repeats the middle of its input to reach the bounds.
func FuzzOutline(f *testing.F) {
	f.Add(`"a\"",{"b":`, `1`, `}`, uint16(1), uint8(0))
	f.Add(`"`, `\\\"é`, `",2`, uint16(900), uint8(6))
	f.Add(`[`, `{"a":[1]},`, `0],3`, uint16(9000), uint8(200))
	f.Fuzz(func(t *testing.T, head, fill, tail string, times uint16, pieceSize uint8) {
		value := "[" + head + strings.Repeat(fill[:min(len(fill), 16)], int(times)) + tail + "]"
		got, length := outlineOf(value, int(pieceSize)+1)
		whole, wholeLength := outlineOf(value, len(value))
		require.Equal(t, whole, got)
		require.Equal(t, wholeLength, length)
		require.LessOrEqual(t, len(got), maxOutline+maxDepth*(maxValue+2))

		var first json.RawMessage
		if json.NewDecoder(strings.NewReader(value)).Decode(&first) != nil {
			return
		}
		require.Len(t, first, length)
		if !strings.Contains(value, `\u`) { // gjson takes half of such an escape, and encoding/json does not.
			require.True(t, json.Valid([]byte(got)), got)
		}
	})
}
