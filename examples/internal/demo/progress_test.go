package demo

import (
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
)

// show returns what a screen of that width is sent for some of total steps.
func show(t *testing.T, columns, steps, total int, each time.Duration) string {
	t.Helper()
	var out strings.Builder
	synctest.Test(t, func(*testing.T) {
		p := startProgress(&out, func() int { return columns }, "calls", total)
		for range steps {
			time.Sleep(each)
			p.Step()
		}
		p.Stop()
	})
	return out.String()
}

func TestALogGetsAFewPlainLines(t *testing.T) {
	assert.Equal(t, "calls 250/1000, 10.0/s, 1m15s left\ncalls 500/1000, 10.0/s, 50s left\ncalls 750/1000, 10.0/s, 25s left\ncalls 1000/1000, 10.0/s\n",
		show(t, 0, 1000, 1000, 100*time.Millisecond))
	assert.Equal(t, "calls 1/1\n", show(t, 0, 1, 1, 0))
	assert.Zero(t, Columns(&strings.Builder{}))
}

func TestATerminalGetsOneLineThatFits(t *testing.T) {
	for columns, want := range map[int]string{
		80: "calls [#####               ] 2/8, 2.0/min, 3m0s left",
		40: "2/8, 2.0/min, 3m0s left",
		4:  "2/8",
	} {
		frames := strings.Split(show(t, columns, 2, 8, 30*time.Second), "\r")
		assert.Equal(t, want+"\x1b[K\n", frames[len(frames)-1])
		assert.NotContains(t, strings.Join(frames[:len(frames)-1], ""), "\n")
	}
}

func TestTheTimeLeftGrowsWhileCallsWait(t *testing.T) {
	assert.Contains(t, show(t, 80, 2, 8, 30*time.Second), "1/8, 1.2/min, 5m50s left")
}
