package filestore

import (
	"bytes"
	"fmt"
	"hash/crc32"
	"os"
)

const (
	entrySuffix = ".quota"
	// An entry's file is this line, with its expiry and its value's CRC-32, and then the value.
	header = "mistralrate/1 expires=%d crc32=%08x\n"
)

// An entry is what is stored for one key.
type entry struct {
	value   []byte
	expires int64 // in Unix seconds
}

func (e entry) encode() []byte {
	return append(fmt.Appendf(nil, header, e.expires, crc32.ChecksumIEEE(e.value)), e.value...)
}

func readEntry(path string) (entry, error) {
	data, err := os.ReadFile(path)
	if err != nil {
		return entry{}, err
	}
	var (
		e   entry
		sum uint32
	)
	_, e.value, _ = bytes.Cut(data, []byte("\n"))
	if _, err := fmt.Fscanf(bytes.NewReader(data), header, &e.expires, &sum); err != nil || sum != crc32.ChecksumIEEE(e.value) {
		return entry{}, fmt.Errorf("%s is damaged or of a later format, and is left alone: remove it to start afresh", path)
	}
	return e, nil
}
