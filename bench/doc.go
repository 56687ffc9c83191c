// Package bench measures mistralrate beside its peers. It is all tests, since
// simulated time needs one; docs/benchmarks.md has the commands and the figures.
package bench
