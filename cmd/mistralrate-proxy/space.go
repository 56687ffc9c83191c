package main

import "sync"

// A space bounds the bytes that all calls hold, in memory or on disk.
type space struct {
	limit int64
	mu    sync.Mutex
	used  int64
}

// A claim is one call's part of a space.
type claim struct {
	space *space
	bytes int64
}

// resize reports whether the space has room for the claim to be n bytes. If not, nothing changes.
func (c *claim) resize(n int64) bool {
	c.space.mu.Lock()
	defer c.space.mu.Unlock()
	used := c.space.used - c.bytes + n
	if used > c.space.limit {
		return false
	}
	c.space.used, c.bytes = used, n
	return true
}
