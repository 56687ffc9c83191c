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

	// The system's wait for a lock cannot be cancelled, so locks are polled. Only
	// the next in line polls fast, or a crowd would take the CPU from the holder.
	nextPoll  = 2 * time.Millisecond
	crowdPoll = 40 * time.Millisecond
)

// A lock is a file lock that is waited for in bounded time. Each holder dates the
// file, so those who wait can tell a long queue from a stuck holder.
type lock struct {
	turn chan struct{} // queues this process's goroutines, and guards the rest
	next *flock.Flock  // held while waiting for file, so that a busy process cannot take it twice running
	file *flock.Flock

	stamp time.Time // the file's date, when it was last found held
	since time.Time // when that date was first seen
}

func newLock(path string) *lock {
	private := flock.SetPermissions(fileMode)
	return &lock{turn: make(chan struct{}, 1), next: flock.New(path+".next", private), file: flock.New(path, private)}
}

func (l *lock) acquire(ctx context.Context) error {
	ctx, cancel := context.WithTimeoutCause(ctx, maxWait, fmt.Errorf("the lock %s has been busy for %v", l.file, maxWait))
	defer cancel()
	select {
	case l.turn <- struct{}{}:
	case <-ctx.Done():
		return context.Cause(ctx)
	}
	err := l.poll(ctx, l.next, crowdPoll)
	if err == nil {
		err = l.poll(ctx, l.file, nextPoll)
		_ = l.next.Unlock()
	}
	if err != nil {
		<-l.turn
		return err
	}
	now := time.Now()
	_ = os.Chtimes(l.file.Path(), now, now) // if it fails, others only give up sooner
	l.since = time.Time{}
	return nil
}

func (l *lock) poll(ctx context.Context, wanted *flock.Flock, within time.Duration) error {
	for ctx.Err() == nil {
		if locked, err := wanted.TryLock(); locked || err != nil {
			return err
		}
		if l.stuck() {
			return fmt.Errorf("another process has held the lock %s for over %v", l.file, maxHold)
		}
		time.Sleep(rand.N(within))
	}
	return context.Cause(ctx)
}

// stuck reports whether nobody has been seen to take the lock for maxHold.
func (l *lock) stuck() bool {
	if stamp := modTime(l.file.Path()); l.since.IsZero() || !stamp.Equal(l.stamp) {
		l.stamp, l.since = stamp, time.Now()
	}
	return time.Since(l.since) >= maxHold
}

func (l *lock) release() {
	_ = l.file.Unlock() // only a closed file fails, and that holds no lock
	<-l.turn
}

// modTime returns a file's date, or the zero time if there is no such file.
func modTime(path string) time.Time {
	info, err := os.Stat(path)
	if err != nil {
		return time.Time{}
	}
	return info.ModTime()
}
