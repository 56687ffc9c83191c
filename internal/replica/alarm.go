package replica

import (
	"sync"
	"time"
)

// An alarm calls serve under a lock, which also guards the alarm.
type alarm struct {
	lock  sync.Locker
	serve func()
	timer *time.Timer
}

// set has the alarm ring after d, or not at all if d is zero.
func (a *alarm) set(d time.Duration) {
	switch {
	case d > 0 && a.timer == nil:
		a.timer = time.AfterFunc(d, a.ring)
	case d > 0:
		a.timer.Reset(d)
	case a.timer != nil:
		a.timer.Stop()
	}
}

func (a *alarm) ring() {
	a.lock.Lock()
	defer a.lock.Unlock()
	a.serve()
}
