// Package storetest is the suite that every way of keeping quotas must pass.
package storetest

import (
	"net/http"
	"slices"
	"testing"
	"testing/synctest"

	"github.com/mistralrate/mistralrate"
)

// A Suite says what is tested. The zero value is a transport's own memory.
type Suite struct {
	// Start makes an empty backend. Each call of open returns one more process's store on it.
	Start func(t *testing.T) (open func() mistralrate.Store)
	// RealTime is for a backend that has a clock of its own. Others run under synctest.
	RealTime bool
}

// Run tests the contract of Update, and the quotas that transports keep through it.
func (s Suite) Run(t *testing.T) {
	t.Helper()
	if s.Start != nil {
		for name, test := range contract {
			s.run(t, "Update "+name, func(t *testing.T) {
				open := s.Start(t)
				test(t, open(), open())
			})
		}
	}
	for name, test := range quotas {
		s.run(t, name, func(t *testing.T) {
			if s.RealTime && test.slow && testing.Short() {
				t.Skip("waits for real windows")
			}
			test.run(t, s.fleet(t))
		})
	}
}

func (s Suite) run(t *testing.T, name string, test func(*testing.T)) {
	t.Helper()
	t.Run(name, func(t *testing.T) {
		t.Parallel()
		if s.RealTime {
			test(t)
			return
		}
		synctest.Test(t, func(t *testing.T) {
			defer synctest.Wait() // for the last syncs, before the backend goes
			test(t)
		})
	})
}

// A fleet starts four replicas that share their quotas. In memory they are one transport.
type fleet func(base http.RoundTripper, opts ...mistralrate.Option) []*mistralrate.Transport

func (s Suite) fleet(t *testing.T) fleet {
	t.Helper()
	const size = 4
	return func(base http.RoundTripper, opts ...mistralrate.Option) (replicas []*mistralrate.Transport) {
		if s.Start == nil {
			return slices.Repeat([]*mistralrate.Transport{mistralrate.NewTransport(base, opts...)}, size)
		}
		open := s.Start(t)
		for range size {
			replicas = append(replicas, mistralrate.NewTransport(base, append(opts, mistralrate.WithStore(open()), mistralrate.WithStoreRequired())...))
		}
		return replicas
	}
}
