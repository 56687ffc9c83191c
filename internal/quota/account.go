package quota

import (
	"sync"
	"time"

	"github.com/mistralrate/mistralrate/internal/ledger"
)

// maxAccounts is how many of the accounts last used are sure to be remembered.
const maxAccounts = 1024

// An account counts this process's recent calls to all the models of one key, because
// Mistral's limit per second may be for all of them together. Its lock comes after a gate's.
type account struct {
	mu   sync.Mutex
	sent ledger.LastSecond
}

// accountOfLocked returns the account that key's quota belongs to.
func (r *Registry) accountOfLocked(key Key) *account {
	key.Model = ""
	a, ok := r.accounts.Get(key)
	if !ok {
		a = new(account)
		r.accounts.Set(key, a)
	}
	return a
}

// countForAccountLocked counts n attempts as sent at t. It is -1 for one that no limit will have counted.
func (g *gate) countForAccountLocked(t time.Time, n int) {
	g.sent.Add(t, n)
	g.account.mu.Lock()
	defer g.account.mu.Unlock()
	g.account.sent.Add(t, n)
}

// sentToOtherModelsLocked is how many calls the account's other quotas have sent in the last second.
func (g *gate) sentToOtherModelsLocked(now time.Time) int {
	g.account.mu.Lock()
	defer g.account.mu.Unlock()
	return max(0, g.account.sent.Count(now)-g.sent.Count(now))
}
