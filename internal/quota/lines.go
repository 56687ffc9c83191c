package quota

import "container/list"

// lines index some of a queue's waiters by a key, each line in the order of arrival.
// An empty line is dropped, so the queue's bound holds for them too. The zero value is ready.
type lines[K comparable] map[K]*list.List

// add puts w in key's line, and returns its place there.
func (l *lines[K]) add(key K, w *waiter) *list.Element {
	if *l == nil {
		*l = lines[K]{}
	}
	line := (*l)[key]
	if line == nil {
		line = list.New()
		(*l)[key] = line
	}
	if w.call.Resend {
		return line.PushFront(w) // It has waited its turn once.
	}
	return line.PushBack(w)
}

func (l lines[K]) remove(key K, place *list.Element) {
	line := l[key]
	line.Remove(place)
	if line.Len() == 0 {
		delete(l, key)
	}
}

// first returns the first waiter in key's line, or nil.
func (l lines[K]) first(key K) *waiter {
	line := l[key]
	if line == nil {
		return nil
	}
	return waiterAt(line.Front())
}
