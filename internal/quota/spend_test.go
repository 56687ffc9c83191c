package quota

import (
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/mistralrate/mistralrate/internal/ledger"
)

func TestSpendsBeyondTheBookAreNeverUnderstated(t *testing.T) {
	var book spendBook
	key := func(i int) digest { return Key{Model: time.Duration(i).String()}.digest() }
	for i := range maxSpends + 1000 {
		book.keep(key(i), ledger.Month{End: time.Unix(1e9, 0), Tokens: int64(i + 1)}, ledger.Month{})
	}
	assert.Len(t, book.evicted, maxSpends)
	assert.EqualValues(t, 8, book.recall(key(7)).Tokens)
	for i := maxSpends; i < maxSpends+1000; i++ {
		require.Greater(t, book.recall(key(i)).Tokens, int64(i))
	}
}
