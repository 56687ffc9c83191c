// Package ranked is a priority queue whose members can be moved and removed in logarithmic time.
package ranked

import (
	"cmp"
	"container/heap"
)

// A Heap holds things by rank, the lowest first. Of equal ranks, the one that
// was set first comes first. The zero value is empty.
type Heap[R cmp.Ordered, T any] struct {
	slots slots[R, T]
	sets  uint64
}

// A Slot is a thing's place in a heap. The thing embeds it, so a heap allocates nothing for it.
type Slot[R cmp.Ordered, T any] struct {
	Thing T
	Rank  R
	order uint64 // zero while it is in no heap
	index int
}

// InHeap reports whether the slot has been set and not removed.
func (s *Slot[R, T]) InHeap() bool { return s.order != 0 }

// Before reports whether s comes before other.
func (s *Slot[R, T]) Before(other *Slot[R, T]) bool {
	if s.Rank != other.Rank {
		return s.Rank < other.Rank
	}
	return s.order < other.order
}

// Len is the number of things in the heap.
func (h *Heap[R, T]) Len() int { return len(h.slots) }

// Set adds thing at s, or moves it to a new rank.
func (h *Heap[R, T]) Set(s *Slot[R, T], thing T, rank R) {
	moved := s.InHeap()
	h.sets++
	s.Thing = thing
	s.Rank = rank
	s.order = h.sets
	if moved {
		heap.Fix(&h.slots, s.index)
	} else {
		heap.Push(&h.slots, s)
	}
}

// Remove takes s out, if it is in.
func (h *Heap[R, T]) Remove(s *Slot[R, T]) {
	if s.InHeap() {
		heap.Remove(&h.slots, s.index)
		s.order = 0
	}
}

// First returns the slot with the lowest rank, or nil.
func (h *Heap[R, T]) First() *Slot[R, T] {
	if len(h.slots) == 0 {
		return nil
	}
	return h.slots[0]
}

// All yields every thing, in no order.
func (h *Heap[R, T]) All(yield func(T) bool) {
	for _, s := range h.slots {
		if !yield(s.Thing) {
			return
		}
	}
}

// Children returns the two slots or fewer that s is known to come before. With
// [Heap.First], it lets a caller walk the first few in order without changing the heap.
func (h *Heap[R, T]) Children(s *Slot[R, T]) []*Slot[R, T] {
	first := min(2*s.index+1, len(h.slots))
	end := min(first+2, len(h.slots))
	return h.slots[first:end]
}

// slots implements [heap.Interface].
type slots[R cmp.Ordered, T any] []*Slot[R, T]

func (s slots[R, T]) Len() int           { return len(s) }
func (s slots[R, T]) Less(i, j int) bool { return s[i].Before(s[j]) }

func (s slots[R, T]) Swap(i, j int) {
	s[i], s[j] = s[j], s[i]
	s[i].index = i
	s[j].index = j
}

func (s *slots[R, T]) Push(x any) {
	slot := x.(*Slot[R, T])
	slot.index = len(*s)
	*s = append(*s, slot)
}

func (s *slots[R, T]) Pop() any {
	end := len(*s) - 1
	slot := (*s)[end]
	(*s)[end] = nil
	*s = (*s)[:end]
	return slot
}
