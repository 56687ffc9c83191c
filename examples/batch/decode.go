package main

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"strings"
	"unicode/utf8"

	"golang.org/x/text/encoding"
	"golang.org/x/text/encoding/htmlindex"
	"golang.org/x/text/encoding/unicode"
)

const maxInput = 256 << 20

// readText returns all of in as UTF-8, with \n for every line end.
func readText(in io.Reader, codePage string) (string, error) {
	data, err := io.ReadAll(io.LimitReader(in, maxInput+1))
	if err != nil {
		return "", err
	}
	if len(data) > maxInput {
		return "", fmt.Errorf("it is over %d MiB: split it", maxInput>>20)
	}
	for _, magic := range []string{"PK\x03\x04", "\xD0\xCF\x11\xE0", `{\rtf`, "%PDF-", "\x1F\x8B"} {
		if bytes.HasPrefix(data, []byte(magic)) {
			return "", errors.New("it is a spreadsheet, a document or an archive, not text: save it as CSV or plain text")
		}
	}
	enc := encodingOf(data)
	if enc == unicode.UTF8 && !utf8.Valid(data) {
		// A wrong guess at the code page would pay for garbled prompts.
		enc, _ = htmlindex.Get(codePage)
		if enc == nil || enc == unicode.UTF8 {
			return "", errors.New("it is not in UTF-8 or UTF-16: save it as UTF-8, or give the right name of its code page, as in -encoding windows-1252")
		}
	}
	data, err = enc.NewDecoder().Bytes(data)
	if err != nil || bytes.IndexByte(data, 0) >= 0 {
		return "", errors.New("it is not text in UTF-8 or UTF-16")
	}
	// Files that were joined have a byte-order mark on later lines too.
	text := strings.NewReplacer("\r\n", "\n", "\r", "\n", "\uFEFF", "").Replace(string(data))
	return strings.TrimSuffix(text, "\x1A"), nil // which Windows' copy puts after them
}

func encodingOf(data []byte) encoding.Encoding {
	var zeros [2]int // at even and odd offsets: the high bytes of Latin text in UTF-16
	for i, b := range data {
		if b == 0 {
			zeros[i%2]++
		}
	}
	marked := bytes.HasPrefix(data, []byte{0xFF, 0xFE}) || bytes.HasPrefix(data, []byte{0xFE, 0xFF})
	switch {
	case marked || zeros[1] > len(data)/8:
		return unicode.UTF16(unicode.LittleEndian, unicode.UseBOM)
	case zeros[0] > len(data)/8:
		return unicode.UTF16(unicode.BigEndian, unicode.IgnoreBOM)
	}
	return unicode.UTF8
}
