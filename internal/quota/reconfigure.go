package quota

import "github.com/mistralrate/mistralrate/internal/ledger"

// Reconfigure gives every quota the policy of its model, and sets the monthly budget.
// Each queue is then served under its new limits.
func (r *Registry) Reconfigure(policy func(model string) ledger.Policy, monthlyBudget int64) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.Policy = policy
	r.replica.Budget.SetLimit(monthlyBudget)
	for key, g := range r.gates {
		g.setPolicy(policy(key.Model))
	}
}

func (g *gate) setPolicy(p ledger.Policy) {
	g.Lock()
	defer g.Unlock()
	if p != g.policy {
		g.policy = p
		g.keeper.SetPolicyLocked(p)
		g.throughput = nil // It was measured under the old limits.
	}
	if g.queue.len > 0 { // Its head may be waiting for the budget, even if the policy is the same.
		g.keeper.ServeLocked()
	}
}
