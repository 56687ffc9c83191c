package quota

import (
	"crypto/sha256"
	"encoding/binary"
	"sync"
	"time"
)

// A spendBook keeps the month's tokens in all, and those of evicted quotas.
//
// It has room for maxSpends quotas. Further ones share overflow counters, each
// of which holds the largest spend put in it, so that a spend can be
// overstated but never forgotten.
type spendBook struct {
	mu       sync.Mutex
	total    monthSpend
	evicted  map[digest]int64
	overflow []int64
}

const (
	maxSpends      = 1 << 16
	overflowSpends = 1 << 16
)

type digest [16]byte

func (k Key) digest() digest {
	sum := sha256.Sum256([]byte(k.Host + "\n" + k.Account + "\n" + k.Model))
	return digest(sum[:])
}

func (d digest) slot() int { return int(binary.BigEndian.Uint32(d[:]) % overflowSpends) }

// turnTo starts the month that ends at end, and reports whether it is the current one.
func (b *spendBook) turnTo(end time.Time) bool {
	if end.After(b.total.End) {
		b.total, b.evicted, b.overflow = monthSpend{End: end}, nil, nil
	}
	return end.Equal(b.total.End)
}

func (b *spendBook) add(spend monthSpend) {
	b.mu.Lock()
	defer b.mu.Unlock()
	if b.turnTo(spend.End) {
		b.total.Tokens += spend.Tokens
	}
}

func (b *spendBook) sum(now time.Time) int64 {
	b.mu.Lock()
	total := b.total
	b.mu.Unlock()
	total.advance(now)
	return total.Tokens
}

func (b *spendBook) keep(key Key, spend monthSpend) {
	b.mu.Lock()
	defer b.mu.Unlock()
	if spend.Tokens == 0 || !b.turnTo(spend.End) {
		return
	}
	if b.evicted == nil {
		b.evicted = map[digest]int64{}
	}
	d := key.digest()
	if _, known := b.evicted[d]; known || len(b.evicted) < maxSpends {
		b.evicted[d] = spend.Tokens
		return
	}
	if b.overflow == nil {
		b.overflow = make([]int64, overflowSpends)
	}
	b.overflow[d.slot()] = max(b.overflow[d.slot()], spend.Tokens)
}

func (b *spendBook) recall(key Key) monthSpend {
	b.mu.Lock()
	defer b.mu.Unlock()
	if b.evicted == nil {
		return monthSpend{}
	}
	d := key.digest()
	tokens, known := b.evicted[d]
	if !known && b.overflow != nil {
		tokens = b.overflow[d.slot()]
	}
	return monthSpend{End: b.total.End, Tokens: tokens}
}

// reportSpend brings the registry's total up to date with this gate.
func (g *Gate) reportSpend() {
	month := g.ledger.Month
	if g.policy.BudgetOnly || month == g.reported {
		return
	}
	added := month
	if month.End.Equal(g.reported.End) {
		added.Tokens -= g.reported.Tokens
	}
	g.reported = month
	g.registry.spend.add(added)
}
