package filestore

import (
	"bytes"
	"errors"
	"fmt"
	"hash/crc32"
	"os"
)

const (
	entrySuffix   = ".quota"
	damagedSuffix = ".damaged" // is added to the name of a file that has been set aside
	// An entry's file is this line, with its expiry and its value's CRC-32, and then the value.
	header = "mistralrate/1 expires=%d crc32=%08x\n"
)

var errDamaged = errors.New("the file is damaged")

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
	var version int
	_, err = fmt.Sscanf(string(data), "mistralrate/%d", &version)
	if err == nil && version > 1 {
		return entry{}, fmt.Errorf("%s has format version %d and is left alone: this release knows only 1", path, version)
	}

	var expires int64
	var checksum uint32
	if _, err := fmt.Fscanf(bytes.NewReader(data), header, &expires, &checksum); err != nil {
		return entry{}, errDamaged
	}
	_, value, _ := bytes.Cut(data, []byte("\n"))
	if checksum != crc32.ChecksumIEEE(value) {
		return entry{}, errDamaged
	}
	return entry{value: value, expires: expires}, nil
}
