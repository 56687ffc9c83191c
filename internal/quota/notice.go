package quota

// A Notice tells of a limit that is new, or that has passed the threshold.
type Notice struct {
	Key
	Level
	Crossed bool // otherwise the limit has been learnt or has changed
}

type noteKey struct{ resource, window, source string }

// A note is what was last said of a limit.
type note struct {
	limit float64
	above bool
}

// rearmBelow is the share of the threshold that use must fall below before it
// can cross again, so that use that hovers there is one crossing. So is a backlog.
const rearmBelow = 0.9

// announce tells the registry's hook what has changed since the last time.
func (g *Gate) announce() {
	if g.registry.Notify == nil {
		return
	}
	for _, n := range g.notices() {
		g.registry.Notify(n)
	}
}

func (g *Gate) notices() (notices []Notice) {
	g.mu.Lock()
	defer g.mu.Unlock()
	threshold := g.registry.Threshold
	notes := map[noteKey]note{}
	for _, level := range g.ledger.Levels(g.now(), g.policy) {
		if level.Source != Learnt && level.Resource != Tokens {
			continue // a rate or a slot is meant to be used to the full
		}
		key := noteKey{level.Resource, level.Window, level.Source}
		last, known := g.noted[key]
		if level.Source == Learnt && (!known || last.limit != level.Limit) {
			notices = append(notices, Notice{Key: g.key, Level: level})
		}
		used := level.Limit - level.Remaining + 1e-6
		above := used >= threshold*level.Limit
		if above && !last.above {
			notices = append(notices, Notice{Key: g.key, Level: level, Crossed: true})
		}
		notes[key] = note{level.Limit, above || last.above && (g.queue.len() > 0 || used >= rearmBelow*threshold*level.Limit)}
	}
	g.noted = notes
	return notices
}
