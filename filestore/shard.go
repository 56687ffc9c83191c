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

func newShard(dir string) shard { return shard{dir, newLock(filepath.Join(dir, lockName))} }

func (s shard) path(name string) string { return filepath.Join(s.dir, name) }

func (s shard) update(ctx context.Context, name string, change func([]byte, time.Time) ([]byte, time.Duration, error)) error {
	if err := os.MkdirAll(s.dir, dirMode); err != nil { // each time, since a cache directory may be emptied
		return err
	}
	if err := s.lock.acquire(ctx); err != nil {
		return err
	}
	defer s.lock.release()

	old, err := readEntry(s.path(name))
	if errors.Is(err, errDamaged) {
		return setAside(s.path(name))
	}
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	now := time.Now().Round(0) // processes share only the wall clock
	value, ttl, err := change(old.value, now)
	if err != nil || value == nil {
		return err
	}
	// No write shortens an entry's life, since its clock may be behind.
	if err := s.replace(name, entry{value, max(old.expires, now.Add(ttl).Unix())}); err != nil {
		return err
	}
	s.sweep(now)
	return nil
}

// setAside moves a damaged file out of the way, over any earlier one of its key.
func setAside(path string) error {
	if err := os.Rename(path, path+damagedSuffix); err != nil {
		return fmt.Errorf("%w, and cannot be set aside: %w", errDamaged, err)
	}
	return fmt.Errorf("%w as %s", replica.ErrSetAside, path+damagedSuffix)
}

// replace syncs the draft before it takes the entry's place, or a power cut could
// leave an empty file where the month was. It does not sync the directory: that
// would make a call wait twice, only to save the last few updates.
func (s shard) replace(name string, e entry) error {
	draft, err := os.OpenFile(s.path(draftName), os.O_WRONLY|os.O_CREATE|os.O_TRUNC, fileMode)
	if err != nil {
		return err
	}
	_, err = draft.Write(e.encode())
	if err := errors.Join(err, draft.Sync(), draft.Close()); err != nil {
		return err
	}
	return os.Rename(draft.Name(), s.path(name))
}

// sweep removes the entries that had expired both now and at the last sweep, so
// that one wrong reading of the clock removes nothing. It is only housekeeping,
// and leaves what it fails at to the next sweep.
func (s shard) sweep(now time.Time) {
	mark := s.path(sweptName)
	last := modTime(mark)
	if now.Sub(last).Abs() < sweepEvery || os.WriteFile(mark, nil, fileMode) != nil || os.Chtimes(mark, now, now) != nil {
		return
	}
	files, _ := os.ReadDir(s.dir)
	for _, file := range files {
		if !strings.HasSuffix(file.Name(), entrySuffix) {
			continue
		}
		path := s.path(file.Name())
		if e, err := readEntry(path); err == nil && e.expires < min(last.Unix(), now.Unix()) {
			_ = os.Remove(path)
		}
	}
}
