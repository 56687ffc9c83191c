package filestore

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
	"time"

	"github.com/mistralrate/mistralrate/internal/replica"
)

const (
	dirMode  = 0o700
	fileMode = 0o600

	// A shard holds these files besides its entries.
	lockName  = "lock"  // and "lock.next"
	draftName = "draft" // an entry that is being written; the next write reuses one that a kill has left
	sweptName = "swept" // dated at the last sweep

	sweepEvery = time.Hour
)

// A shard is a directory whose files are touched only under its lock.
type shard struct {
	dir  string
	lock *lock
}

type changeFunc = func(old []byte, now time.Time) (value []byte, ttl time.Duration, err error)

func newShard(dir string) shard {
	return shard{dir: dir, lock: newLock(filepath.Join(dir, lockName))}
}

func (s shard) path(name string) string { return filepath.Join(s.dir, name) }

func (s shard) update(ctx context.Context, name string, change changeFunc) error {
	// The directory is made each time, since it may be in a cache that gets emptied.
	if err := os.MkdirAll(s.dir, dirMode); err != nil {
		return err
	}
	return s.lock.do(ctx, func() error { return s.updateLocked(name, change) })
}

func (s shard) updateLocked(name string, change changeFunc) error {
	old, err := readEntry(s.path(name))
	if errors.Is(err, errDamaged) {
		return setAside(s.path(name))
	}
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	now := time.Now().Round(0) // Processes share only the wall clock.
	value, ttl, err := change(old.value, now)
	if err != nil || value == nil {
		return err
	}
	// No write shortens an entry's life, since its clock may be behind.
	expires := max(old.expires, now.Add(ttl).Unix())
	if err := s.replaceLocked(name, entry{value: value, expires: expires}); err != nil {
		return err
	}
	s.sweepLocked(now)
	return nil
}

// setAside moves a damaged file out of the way, over any earlier one of its key.
func setAside(path string) error {
	if err := os.Rename(path, path+damagedSuffix); err != nil {
		return fmt.Errorf("%w, and cannot be set aside: %w", errDamaged, err)
	}
	return fmt.Errorf("%w as %s", replica.ErrSetAside, path+damagedSuffix)
}

// replaceLocked syncs the draft before it takes the entry's place, or a power cut could
// leave an empty file where the month was. It does not sync the directory: that
// would make a call wait twice, only to save the last few updates.
func (s shard) replaceLocked(name string, e entry) error {
	draft, err := os.OpenFile(s.path(draftName), os.O_WRONLY|os.O_CREATE|os.O_TRUNC, fileMode)
	if err != nil {
		return err
	}
	_, writeErr := draft.Write(e.encode())
	syncErr := draft.Sync()
	closeErr := draft.Close()
	if err := errors.Join(writeErr, syncErr, closeErr); err != nil {
		return err
	}
	return os.Rename(draft.Name(), s.path(name))
}

// sweepLocked removes the entries that had expired both now and at the last sweep, so
// that one wrong reading of the clock removes nothing. It is only housekeeping,
// and leaves what it fails at to the next sweep.
func (s shard) sweepLocked(now time.Time) {
	lastSweep := modTime(s.path(sweptName))
	if now.Sub(lastSweep).Abs() < sweepEvery {
		return
	}
	if err := touch(s.path(sweptName), now); err != nil {
		return
	}
	cutoff := min(lastSweep.Unix(), now.Unix())
	files, _ := os.ReadDir(s.dir)
	for _, file := range files {
		if !strings.HasSuffix(file.Name(), entrySuffix) {
			continue
		}
		path := s.path(file.Name())
		e, err := readEntry(path)
		if err == nil && e.expires < cutoff {
			_ = os.Remove(path)
		}
	}
}

// touch makes an empty file with the given date.
func touch(path string, date time.Time) error {
	if err := os.WriteFile(path, nil, fileMode); err != nil {
		return err
	}
	return os.Chtimes(path, date, date)
}
