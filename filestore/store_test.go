package filestore_test

import (
	"bytes"
	"context"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"runtime"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/gofrs/flock"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/mistralrate/mistralrate"
	"github.com/mistralrate/mistralrate/filestore"
	"github.com/mistralrate/mistralrate/internal/storetest"
)

const (
	month = 30 * 24 * time.Hour
	year  = 365 * 24 * time.Hour

	filled = 64 // keys enough to reach every shard

	// Where the key "budget" is kept. Stored spend is lost if this ever changes.
	budgetShard = "quotas-a"
	budgetFile  = budgetShard + "/0af96a8ed622a394e8b2a239284ee46e.quota"
)

func open(tb testing.TB, dir string) *filestore.Store {
	tb.Helper()
	store, err := filestore.New(dir)
	require.NoError(tb, err)
	return store
}

func TestTheSuite(t *testing.T) {
	storetest.Suite{Start: func(t *testing.T) func() mistralrate.Store {
		dir := t.TempDir()
		return func() mistralrate.Store { return open(t, dir) }
	}}.Run(t)
}

func fill(t *testing.T, store *filestore.Store, prefix string, ttl time.Duration) {
	t.Helper()
	for i := range filled {
		require.NoError(t, storetest.Put(t.Context(), store, fmt.Sprint(prefix, i), "value", ttl))
	}
}

func glob(t *testing.T, dir, pattern string) []string {
	t.Helper()
	paths, err := filepath.Glob(filepath.Join(dir, pattern))
	require.NoError(t, err)
	return paths
}

func TestABadDirectory(t *testing.T) {
	file := filepath.Join(t.TempDir(), "file")
	require.NoError(t, os.WriteFile(file, nil, 0o600))
	bad := map[string]string{"": "its name is empty", file: file, filepath.Join(file, "below"): file}
	if os.Getuid() > 0 { // root may write anywhere
		readOnly := filepath.Join(t.TempDir(), "read-only")
		require.NoError(t, os.Mkdir(readOnly, 0o500))
		bad[readOnly] = "permission denied"
	}
	for dir, want := range bad {
		_, err := filestore.New(dir)
		require.ErrorContains(t, err, "filestore: cannot use the directory: ")
		require.ErrorContains(t, err, want)
	}
	assert.ErrorContains(t, storetest.Put(t.Context(), new(filestore.Store), "key", "value", month), "not made by New")
}

func TestEveryKeyIsAPrivateFileInTheDirectory(t *testing.T) {
	parent := t.TempDir()
	dir := filepath.Join(parent, "état [1]", "new")
	keys := []string{"", ".", "../../../outside", "a/b", `a\b`, "lock", "NUL", "key", "KEY", "a\x00\n", strings.Repeat("long", 1000)}
	store, entries := open(t, dir), 0
	for _, key := range keys {
		require.NoError(t, storetest.Put(t.Context(), store, key, "of "+key, month))
	}
	for _, key := range keys {
		assert.Equal(t, "of "+key, storetest.Get(t, store, key))
	}
	require.NoError(t, filepath.Walk(parent, func(path string, info fs.FileInfo, err error) error {
		require.NoError(t, err)
		if path != parent && runtime.GOOS != "windows" {
			assert.Zero(t, info.Mode().Perm()&0o077, path)
		}
		if filepath.Ext(path) == ".quota" && filepath.Dir(filepath.Dir(path)) == dir {
			entries++
		}
		return nil
	}))
	assert.Equal(t, len(keys), entries)
}

func TestTheDirectoryOutlastsAChangeOfDirectoryAndItsRemoval(t *testing.T) {
	home := t.TempDir()
	t.Chdir(home)
	store := open(t, "state")
	require.NoError(t, storetest.Put(t.Context(), store, "budget", "first", month))
	t.Chdir(t.TempDir())
	require.NoError(t, os.RemoveAll(filepath.Join(home, "state")))
	require.NoError(t, storetest.Put(t.Context(), store, "budget", "second", month))
	assert.Equal(t, "second", storetest.Get(t, open(t, filepath.Join(home, "state")), "budget"))
}

func TestADamagedFileIsSetAside(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		dir := t.TempDir()
		store, path := open(t, dir), filepath.Join(dir, budgetFile)
		require.NoError(t, storetest.Put(t.Context(), store, "budget", `{"tokens":1234}`, time.Second))
		whole, err := os.ReadFile(path)
		require.NoError(t, err)
		require.Equal(t, "mistralrate/1 expires=946684801 crc32=79ac3c7b\n"+`{"tokens":1234}`, string(whole))

		damaged := [][]byte{make([]byte, len(whole)), bytes.Replace(whole, []byte("1234"), []byte("1284"), 1)}
		for n := range whole {
			damaged = append(damaged, whole[:n])
		}
		for _, data := range damaged {
			require.NoError(t, os.WriteFile(path, data, 0o600))
			require.ErrorContains(t, storetest.Put(t.Context(), store, "budget", "new", month), "set aside as "+path+".damaged", "%q", data)
			require.Empty(t, storetest.Get(t, store, "budget"))
		}
		assertOutlastsSweeps(t, store, path+".damaged", damaged[len(damaged)-1])
	})
}

func TestAFileOfALaterFormatIsLeftAlone(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		dir := t.TempDir()
		store, path, later := open(t, dir), filepath.Join(dir, budgetFile), []byte("mistralrate/2 expires=0\nvalue")
		require.NoError(t, storetest.Put(t.Context(), store, "budget", "value", month))
		require.NoError(t, os.WriteFile(path, later, 0o600))
		require.ErrorContains(t, storetest.Put(t.Context(), store, "budget", "new", month), path+" has format version 2")
		assertOutlastsSweeps(t, store, path, later)
	})
}

func assertOutlastsSweeps(t *testing.T, store *filestore.Store, path string, want []byte) {
	t.Helper()
	for range 2 {
		time.Sleep(month)
		fill(t, store, "other", month)
	}
	left, err := os.ReadFile(path)
	require.NoError(t, err)
	assert.Equal(t, want, left)
}

func TestExpiredFilesAreSwept(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		dir := t.TempDir()
		store := open(t, dir)
		fill(t, store, "brief", time.Hour)
		require.NoError(t, storetest.Put(t.Context(), store, "budget", "spend", month))
		for range 2 {
			time.Sleep(2 * time.Hour)
			fill(t, store, "other", month)
		}
		assert.Equal(t, "spend", storetest.Get(t, store, "budget"))
		assert.Len(t, glob(t, dir, "*/*.quota"), filled+1)
		assert.Len(t, glob(t, dir, "*/*"), filled+1+3*16, "a shard adds two locks, and the date of its sweep")
	})
}

func TestAWrongClockDestroysNothing(t *testing.T) {
	for name, jump := range map[string]time.Duration{"ahead": year, "behind": -year} {
		t.Run(name, func(t *testing.T) {
			dir := t.TempDir()
			at := func(offset time.Duration, step func(*testing.T, *filestore.Store)) {
				synctest.Test(t, func(t *testing.T) { // each bubble's clock starts at the same time
					time.Sleep(year + offset)
					step(t, open(t, dir))
				})
			}
			others := func(t *testing.T, store *filestore.Store) { fill(t, store, "other", month) }
			at(0, func(t *testing.T, store *filestore.Store) {
				require.NoError(t, storetest.Put(t.Context(), store, "idle", "spend", month))
				require.NoError(t, storetest.Put(t.Context(), store, "budget", "spend", month))
			})
			at(jump, func(t *testing.T, store *filestore.Store) {
				require.NoError(t, storetest.Put(t.Context(), store, "budget", storetest.Get(t, store, "budget")+" and more", month))
				others(t, store)
			})
			at(time.Minute, others)
			at(2*time.Hour, others)
			store := open(t, dir)
			assert.Equal(t, "spend", storetest.Get(t, store, "idle"))
			assert.Equal(t, "spend and more", storetest.Get(t, store, "budget"))
		})
	}
}

func TestAHeldLockIsGivenUpOn(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		dir := t.TempDir()
		store, holder := open(t, dir), flock.New(filepath.Join(dir, budgetShard, "lock"))
		require.NoError(t, storetest.Put(t.Context(), store, "budget", "first", month))
		require.NoError(t, holder.Lock())

		began := time.Now()
		ctx, cancel := context.WithTimeout(t.Context(), time.Second)
		defer cancel()
		require.ErrorIs(t, store.Update(ctx, "budget", nil), context.DeadlineExceeded)
		var waiters sync.WaitGroup
		for range 20 {
			waiters.Go(func() {
				assert.EqualError(t, storetest.Put(t.Context(), store, "budget", "second", month), "filestore: budget: another process has held the lock "+holder.Path()+" for over 2s")
			})
		}
		waiters.Wait()
		assert.InDelta(t, 2, time.Since(began).Seconds(), 0.1, "those in line do not each wait afresh")

		require.NoError(t, holder.Unlock())
		assert.Equal(t, "first", storetest.Get(t, store, "budget"))
	})
}

func TestALockThatChangesHandsIsWaitedFor(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		dir := t.TempDir()
		const holders = 9
		errs, failed := make(chan error, holders), 0
		for range holders {
			store := open(t, dir)
			go func() {
				errs <- store.Update(t.Context(), "budget", func([]byte, time.Time) ([]byte, time.Duration, error) {
					time.Sleep(1500 * time.Millisecond)
					return nil, 0, nil
				})
			}()
		}
		for range holders {
			if err := <-errs; err != nil {
				require.ErrorContains(t, err, "has been busy for 10s")
				require.NotErrorIs(t, err, context.DeadlineExceeded, "callers would take it for their own")
				failed++
			}
		}
		assert.Equal(t, 2, failed, "seven get the lock within ten seconds")
	})
}

func TestABusyProcessStarvesNoOther(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		dir := t.TempDir()
		ctx, stop := context.WithCancel(t.Context())
		var busy sync.WaitGroup
		defer busy.Wait()
		defer stop()
		for range 2 {
			store := open(t, dir)
			busy.Go(func() {
				for ctx.Err() == nil {
					_ = store.Update(ctx, "budget", func([]byte, time.Time) ([]byte, time.Duration, error) {
						time.Sleep(10 * time.Millisecond)
						return nil, 0, nil
					})
				}
			})
		}
		synctest.Wait()
		assert.NoError(t, storetest.Put(t.Context(), open(t, dir), "budget", "value", month))
	})
}

// BenchmarkUpdate is mostly the disk's time to sync one small file.
func BenchmarkUpdate(b *testing.B) {
	store, value := open(b, b.TempDir()), strings.Repeat("x", 4000)
	for b.Loop() {
		require.NoError(b, storetest.Put(b.Context(), store, "budget", value, month))
	}
}
