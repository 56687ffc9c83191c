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
	inProcess chan struct{} // a mutex whose wait can be cancelled; it guards the other fields
	next      *flock.Flock  // held while waiting for file, so that a busy process cannot take it twice running
	file      *flock.Flock

	fileDate      time.Time // when the file was last found held
	fileDateSince time.Time // when that date was first seen
}

func newLock(path string) *lock {
	private := flock.SetPermissions(fileMode)
	return &lock{
		inProcess: make(chan struct{}, 1),
		next:      flock.New(path+".next", private),
		file:      flock.New(path, private),
	}
}

// do runs work with the lock held.
func (l *lock) do(ctx context.Context, work func() error) error {
	ctx, cancel := context.WithTimeoutCause(ctx, maxWait, fmt.Errorf("the lock %s has been busy for %v", l.file, maxWait))
	defer cancel()
	select {
	case l.inProcess <- struct{}{}:
		defer func() { <-l.inProcess }()
	case <-ctx.Done():
		return context.Cause(ctx)
	}

	if err := l.poll(ctx, l.next, crowdPoll); err != nil {
		return err
	}
	err := l.poll(ctx, l.file, nextPoll)
	unlock(l.next)
	if err != nil {
		return err
	}
	defer unlock(l.file)

	now := time.Now()
	_ = os.Chtimes(l.file.Path(), now, now) // If this fails, others only give up sooner.
	l.fileDateSince = time.Time{}
	return work()
}

// poll tries to lock wanted at random intervals of up to longestSleep.
func (l *lock) poll(ctx context.Context, wanted *flock.Flock, longestSleep time.Duration) error {
	for ctx.Err() == nil {
		locked, err := wanted.TryLock()
		if locked || err != nil {
			return err
		}
		if l.heldFor() >= maxHold {
			return fmt.Errorf("another process has held the lock %s for over %v", l.file, maxHold)
		}
		time.Sleep(rand.N(longestSleep))
	}
	return context.Cause(ctx)
}

// heldFor returns how long the file lock has been seen not to change hands.
func (l *lock) heldFor() time.Duration {
	date := modTime(l.file.Path())
	if l.fileDateSince.IsZero() || !date.Equal(l.fileDate) {
		l.fileDate = date
		l.fileDateSince = time.Now()
	}
	return time.Since(l.fileDateSince)
}

// unlock ignores the error, since only a closed file fails, and that holds no lock.
func unlock(f *flock.Flock) { _ = f.Unlock() }

// modTime returns a file's date, or the zero time if there is no such file.
func modTime(path string) time.Time {
	info, err := os.Stat(path)
	if err != nil {
		return time.Time{}
	}
	return info.ModTime()
}
