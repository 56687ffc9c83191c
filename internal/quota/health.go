package quota

import "sync"

// health holds the error of each live gate whose last sync failed.
type health struct {
	mu      sync.Mutex
	failing map[*link]error
}

// current returns one of the errors, or nil if there is none.
func (h *health) current() error {
	h.mu.Lock()
	defer h.mu.Unlock()
	for _, err := range h.failing {
		return err
	}
	return nil
}

// note reports whether the store has begun to fail, or has ceased to for every gate.
func (h *health) note(k *link, err error) bool {
	h.mu.Lock()
	defer h.mu.Unlock()
	if h.failing == nil {
		h.failing = map[*link]error{}
	}
	wasWell := len(h.failing) == 0
	if delete(h.failing, k); err != nil {
		h.failing[k] = err
	}
	return wasWell != (len(h.failing) == 0)
}
