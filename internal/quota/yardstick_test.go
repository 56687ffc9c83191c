package quota

import (
	"testing"
	"time"

	"github.com/stretchr/testify/assert"

	"github.com/mistralrate/mistralrate/internal/ledger"
)

func TestSharesAreMeasuredInTheLimitThatHoldsTheQueue(t *testing.T) {
	for name, c := range map[string]struct {
		forTokens time.Duration // of each minute; the rest is spent waiting for requests
		want      string
	}{
		"requests alone":              {forTokens: 0, want: ledger.Requests},
		"tokens for a moment":         {forTokens: time.Second / 2, want: ledger.Requests},
		"tokens that run out at last": {forTokens: 15 * time.Second, want: ledger.Tokens},
		"tokens alone":                {forTokens: time.Minute, want: ledger.Tokens},
	} {
		for _, first := range []string{ledger.Requests, ledger.Tokens} {
			var y yardstick
			now := time.Now()
			hold := func(resource string, wait time.Duration) {
				y.heldBy(now, resource, wait)
				now = now.Add(wait)
			}
			hold(first, time.Minute)
			for range 3 {
				hold(ledger.Tokens, c.forTokens)
				hold(ledger.Requests, time.Minute-c.forTokens)
			}
			assert.Equal(t, c.want, y.resource, "%s, after %s", name, first)
		}
	}
}
