package quota

import (
	"container/heap"
	"time"
)

// A schedule holds things by a time, the earliest first. Its exported methods are for container/heap.
type schedule[T any] []*slot[T]

// A slot is a thing's place in a schedule.
type slot[T any] struct {
	thing     T
	at        time.Time
	index     int
	scheduled bool
}

func (s *schedule[T]) add(place *slot[T], thing T, at time.Time) {
	*place = slot[T]{thing: thing, at: at, index: len(*s), scheduled: true}
	heap.Push(s, place)
}

func (s *schedule[T]) remove(place *slot[T]) {
	if place.scheduled {
		heap.Remove(s, place.index)
	}
}

// takeDue removes the earliest thing, unless its time is after by.
func (s *schedule[T]) takeDue(by time.Time) (thing T, ok bool) {
	if len(*s) == 0 || (*s)[0].at.After(by) {
		return thing, false
	}
	return heap.Pop(s).(*slot[T]).thing, true
}

func (s schedule[T]) Len() int           { return len(s) }
func (s schedule[T]) Less(i, j int) bool { return s[i].at.Before(s[j].at) }

func (s schedule[T]) Swap(i, j int) {
	s[i], s[j] = s[j], s[i]
	s[i].index, s[j].index = i, j
}

func (s *schedule[T]) Push(place any) { *s = append(*s, place.(*slot[T])) }

func (s *schedule[T]) Pop() any {
	end := len(*s) - 1
	place := (*s)[end]
	(*s)[end], *s, place.scheduled = nil, (*s)[:end], false
	return place
}
