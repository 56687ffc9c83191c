package main

import (
	"fmt"
	"os"
	"path/filepath"

	"github.com/gofrs/flock"
)

// claim reserves the file of -out for this run, until release is called or the
// process ends. It returns the path behind any symbolic links.
func claim(out string, input *os.File) (path string, release func(), err error) {
	if info, err := os.Stat(out); err == nil && !info.Mode().IsRegular() {
		return "", nil, fmt.Errorf("-out %s is not a regular file", out)
	}
	if isAt(input.Stat, out) {
		return "", nil, fmt.Errorf("-out %s is the input: give it another name", out)
	}
	path, err = filepath.EvalSymlinks(out)
	if err != nil {
		path = out // it is yet to be made
	}

	// The lock has a file of its own, since that of the results is replaced.
	lock := flock.New(path + ".batch-lock")
	locked, err := lock.TryLock()
	if err != nil {
		return "", nil, fmt.Errorf("-out %s: %w", out, err)
	}
	if !locked || !isAt(lock.Stat, lock.Path()) { // or its holder has just removed it
		_ = lock.Close()
		return "", nil, fmt.Errorf("another run is writing %s", out)
	}
	return path, func() {
		_ = os.Remove(lock.Path())
		_ = lock.Close()
	}, nil
}

// isAt reports whether an open file is the one at path.
func isAt(stat func() (os.FileInfo, error), path string) bool {
	open, _ := stat()
	named, _ := os.Stat(path)
	return os.SameFile(open, named) // false for nil
}
