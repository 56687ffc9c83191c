package main

import (
	"io"
	"os"
)

// A bodyFile keeps a large request body in a file that only this user can read.
// The file loses its name at once, so that nothing is left after a crash.
type bodyFile struct {
	disk    claim
	file    *os.File // nil until the first append
	size    int64
	hasName bool
}

// append adds p to the file. If it fails, reader still gives what came before p.
func (f *bodyFile) append(p []byte) error {
	size := f.size + int64(len(p))
	if err := f.disk.resize(size); err != nil {
		return err
	}
	if f.file == nil {
		if err := f.create(); err != nil {
			return err
		}
	}
	if _, err := f.file.WriteAt(p, f.size); err != nil {
		return err
	}
	f.size = size
	return nil
}

func (f *bodyFile) create() error {
	file, err := os.CreateTemp("", "mistralrate-body-")
	if err != nil {
		return err
	}
	f.file = file
	if err := os.Remove(file.Name()); err != nil {
		f.hasName = true // Windows refuses to remove an open file.
	}
	return nil
}

// reader reads the file from its start. Several may be in use at once.
func (f *bodyFile) reader() io.Reader {
	return io.NewSectionReader(f.file, 0, f.size)
}

func (f *bodyFile) release() {
	if f.file != nil {
		_ = f.file.Close()
	}
	if f.hasName {
		_ = os.Remove(f.file.Name())
	}
	f.disk.release()
}
