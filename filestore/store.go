// Package filestore keeps Mistral quotas in a directory, with no server. The
// month's spend survives a restart, and the processes of one user on one machine
// share what they spend and learn.
//
//	store, err := filestore.New(dir)
//	if err != nil {
//		return err
//	}
//	transport := mistralrate.NewTransport(nil, mistralrate.WithStore(store))
//
// Each quota is one file, which is replaced whole under a file lock. A process
// that is killed loses nothing stored. A power cut can lose the last updates,
// but damages no file. The directory should be on a local disk, since network
// file systems can ignore locks, or hang.
package filestore

import (
	"context"
	"crypto/sha256"
	"encoding/hex"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"time"
)

// shardCount fixes the number of lock files, so that none need ever be removed.
// Processes must agree on it: it is part of the stored format.
const shardCount = 16

// A Store is a mistralrate.Store in a directory. It holds nothing open between
// updates, so there is nothing to close.
type Store struct {
	shards []shard
}

// New returns a store in dir, which it creates if need be. Only the current user
// can read what it creates.
func New(dir string) (*Store, error) {
	dir, err := prepare(dir)
	if err != nil {
		return nil, fmt.Errorf("filestore: cannot use the directory: %w", err)
	}
	s := &Store{}
	for i := range shardCount {
		s.shards = append(s.shards, newShard(filepath.Join(dir, fmt.Sprintf("quotas-%x", i))))
	}
	return s, nil
}

// prepare makes sure that dir can be written, and returns a name for it that
// outlasts a change of the working directory.
func prepare(dir string) (string, error) {
	if dir == "" {
		return "", errors.New("its name is empty")
	}
	dir, err := filepath.Abs(dir)
	if err != nil {
		return "", err
	}
	if err := os.MkdirAll(dir, dirMode); err != nil {
		return "", err
	}
	probe, err := os.CreateTemp(dir, "probe")
	if err != nil {
		return "", err
	}
	closeErr := probe.Close()
	removeErr := os.Remove(probe.Name())
	return dir, errors.Join(closeErr, removeErr)
}

// Update implements mistralrate.Store. It gives up when one holder has kept the
// lock for 2 seconds, or when it has queued behind many for 10.
//
// A value stays readable past its ttl, until a sweep removes it. The update that
// finds a damaged file sets it aside and fails, and the next starts afresh. A
// transport logs that, and goes on at once.
func (s *Store) Update(ctx context.Context, key string, change func(old []byte, now time.Time) ([]byte, time.Duration, error)) error {
	if s == nil || s.shards == nil {
		return errors.New("filestore: the store was not made by New")
	}
	sum := sha256.Sum256([]byte(key))
	name := hex.EncodeToString(sum[:16]) + entrySuffix
	if err := s.shards[sum[0]%shardCount].update(ctx, name, change); err != nil {
		return fmt.Errorf("filestore: %s: %w", key, err)
	}
	return nil
}
