package main

import "sync"

// A space bounds the bytes that all calls hold, in memory or on disk.
type space struct {
	limit  int64
	full   error  // names the limit
	within *space // that these bytes count against too; nil for none

	mu   sync.Mutex
	used int64
}

// take adds n bytes, which may be negative. If there is no room, nothing changes.
func (s *space) take(n int64) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.used+n > s.limit {
		return s.full
	}
	if s.within != nil {
		if err := s.within.take(n); err != nil {
			return err
		}
	}
	s.used += n
	return nil
}

func (s *space) inUse() int64 {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.used
}

// A claim is one call's part of a space.
type claim struct {
	space *space
	bytes int64
}

// resize makes the claim n bytes. If there is no room, nothing changes.
func (c *claim) resize(n int64) error {
	if err := c.space.take(n - c.bytes); err != nil {
		return err
	}
	c.bytes = n
	return nil
}

func (c *claim) release() {
	_ = c.resize(0) // There is always room for less.
}
