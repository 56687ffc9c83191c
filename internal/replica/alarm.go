package replica

import (
	"sync"
	"time"
)

// An alarm is a timer that calls its owner back with the owner's lock held.
// That lock guards the alarm too.
type alarm struct {
	lock   sync.Locker
	onRing func()
	timer  *time.Timer // nil until the alarm is first set
}

// setLocked has the alarm ring after d, or not at all if d is zero.
func (a *alarm) setLocked(d time.Duration) {
	if d <= 0 {
		a.stopLocked()
		return
	}
	if a.timer == nil {
		a.timer = time.AfterFunc(d, a.ring)
		return
	}
	a.timer.Reset(d)
}

func (a *alarm) stopLocked() {
	if a.timer != nil {
		a.timer.Stop()
	}
}

func (a *alarm) ring() {
	a.lock.Lock()
	defer a.lock.Unlock()
	a.onRing()
}
