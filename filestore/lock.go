package filestore

import (
	"context"
	"fmt"
	"math/rand/v2"
	"os"
	"time"

	"github.com/gofrs/flock"
)

const (
	// A holder needs milliseconds. One that keeps the lock for maxHold is stuck.
	maxHold = 2 * time.Second
	// A lock that changes hands is only busy, and is waited for until maxWait.
	maxWait = 10 * time.Second
	// The system's wait for a lock cannot be cancelled, so it is polled.
	maxPoll = 4 * time.Millisecond
)

// A lock is a file lock that is waited for in bounded time. Each holder dates the
// file, so those who wait can tell a long queue from a stuck holder.
type lock struct {
	turn chan struct{} // queues this process's goroutines, and guards the rest
	file *flock.Flock

	stamp time.Time // the file's date, when it was last found held
	since time.Time // when that date was first seen
}

func newLock(path string) *lock {
	return &lock{turn: make(chan struct{}, 1), file: flock.New(path, flock.SetPermissions(fileMode))}
}

func (l *lock) acquire(ctx context.Context) error {
	ctx, cancel := context.WithTimeoutCause(ctx, maxWait, fmt.Errorf("the lock %s has been busy for %v", l.file, maxWait))
	defer cancel()
	select {
	case l.turn <- struct{}{}:
	case <-ctx.Done():
		return context.Cause(ctx)
	}
	if err := l.poll(ctx); err != nil {
		<-l.turn
		return err
	}
	now := time.Now()
	_ = os.Chtimes(l.file.Path(), now, now) // if it fails, others only give up sooner
	l.since = time.Time{}
	return nil
}

func (l *lock) poll(ctx context.Context) error {
	for ctx.Err() == nil {
		if locked, err := l.file.TryLock(); locked || err != nil {
			return err
		}
		info, err := l.file.Stat()
		if err != nil {
			return err
		}
		if l.since.IsZero() || !info.ModTime().Equal(l.stamp) {
			l.stamp, l.since = info.ModTime(), time.Now()
		} else if time.Since(l.since) >= maxHold {
			return fmt.Errorf("another process has held the lock %s for over %v", l.file, maxHold)
		}
		time.Sleep(rand.N(maxPoll))
	}
	return context.Cause(ctx)
}

func (l *lock) release() {
	_ = l.file.Unlock() // only a closed file fails, and that holds no lock
	<-l.turn
}
