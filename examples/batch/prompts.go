package main

import (
	"bytes"
	"fmt"
	"io"
	"os"
	"strings"
	"unicode/utf8"

	"golang.org/x/text/encoding"
	"golang.org/x/text/encoding/htmlindex"
	"golang.org/x/text/encoding/unicode"
)

const maxFile = 256 << 20

type prompt struct {
	Line int    `json:"line"`
	Text string `json:"prompt"`
}

func readPrompts(path, codePage string) ([]prompt, error) {
	file, err := os.Open(path)
	if err != nil {
		return nil, err
	}
	defer func() { _ = file.Close() }()
	data, err := io.ReadAll(io.LimitReader(file, maxFile+1))
	if err != nil {
		return nil, err
	}
	if len(data) > maxFile {
		return nil, fmt.Errorf("%s is over %d MiB: split it", path, maxFile>>20)
	}
	enc := encodingOf(data)
	if enc == unicode.UTF8 && !utf8.Valid(data) {
		// A wrong guess at the code page would pay for garbled prompts.
		if enc, _ = htmlindex.Get(codePage); enc == nil || enc == unicode.UTF8 {
			return nil, fmt.Errorf("%s is not in UTF-8 or UTF-16: save it as UTF-8, or give the right name of its code page, as in -encoding windows-1252", path)
		}
	}
	if data, err = enc.NewDecoder().Bytes(data); err != nil || bytes.IndexByte(data, 0) >= 0 {
		return nil, fmt.Errorf("%s is not text in UTF-8 or UTF-16", path)
	}

	var prompts []prompt
	text := strings.NewReplacer("\r\n", "\n", "\r", "\n").Replace(string(data))
	for i, line := range strings.Split(text, "\n") {
		// Files that were joined have a byte-order mark on later lines too.
		if line = strings.TrimSpace(strings.TrimPrefix(line, "\uFEFF")); line != "" {
			prompts = append(prompts, prompt{i + 1, line})
		}
	}
	if len(prompts) == 0 {
		return nil, fmt.Errorf("%s holds no prompt", path)
	}
	return prompts, nil
}

func encodingOf(data []byte) encoding.Encoding {
	var zeros [2]int // at even and odd offsets: the high bytes of Latin text in UTF-16
	for i, b := range data {
		if b == 0 {
			zeros[i%2]++
		}
	}
	switch marked := bytes.HasPrefix(data, []byte{0xFF, 0xFE}) || bytes.HasPrefix(data, []byte{0xFE, 0xFF}); {
	case marked || zeros[1] > len(data)/8:
		return unicode.UTF16(unicode.LittleEndian, unicode.UseBOM)
	case zeros[0] > len(data)/8:
		return unicode.UTF16(unicode.BigEndian, unicode.IgnoreBOM)
	}
	return unicode.UTF8
}
