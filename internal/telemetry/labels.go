package telemetry

import (
	"sync"

	"go.opentelemetry.io/otel/attribute"
)

const maxLabels = 100

// labels bounds the values of the attributes that callers or servers choose.
// It never forgets one, since a meter provider keeps every series that it has seen.
type labels struct {
	mu   sync.Mutex
	seen map[attribute.Key]map[string]bool
}

func newLabels() *labels { return &labels{seen: map[attribute.Key]map[string]bool{}} }

// of returns key with value, or with "other" once key has had maxLabels values.
func (l *labels) of(key attribute.Key, value string) attribute.KeyValue {
	if !l.admits(key, value) {
		value = "other"
	}
	return key.String(value)
}

func (l *labels) admits(key attribute.Key, value string) bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.seen[key] == nil {
		l.seen[key] = map[string]bool{}
	}
	values := l.seen[key]
	if len(values) < maxLabels {
		values[value] = true
	}
	return values[value]
}
