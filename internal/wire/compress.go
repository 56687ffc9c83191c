package wire

import (
	"bufio"
	"compress/flate"
	"compress/gzip"
	"compress/zlib"
	"errors"
	"io"
	"net/http"
	"strings"
)

// A compressed answer is kept, up to maxCompressed, and read when it has ended, up to maxInflated.
const (
	maxCompressed = 4 << 20
	maxInflated   = 64 << 20
)

// encodingOf returns the Content-Encoding in h, or "" if the body is plain.
func encodingOf(h http.Header) string {
	encoding := strings.ToLower(HeaderValue(h, "Content-Encoding"))
	if encoding == "identity" {
		return ""
	}
	return encoding
}

var errUnknownEncoding = errors.New("the encoding is not known")

// inflate returns the plain bytes of body. Its first bytes count for more than the
// header's encoding: a gateway may inflate an answer and leave the header on it, and
// servers send "deflate" both with zlib's wrapping and without.
func inflate(body io.Reader, encoding string) (io.Reader, error) {
	if encoding == "" {
		return body, nil
	}
	buffered := bufio.NewReader(body)
	magic, _ := buffered.Peek(2) // An error comes again with the next read.
	switch {
	case len(magic) < 2, string(magic) == `{"`:
		return buffered, nil
	case string(magic) == "\x1f\x8b":
		return gzip.NewReader(buffered)
	case encoding == "gzip", encoding == "x-gzip":
		return buffered, nil
	case encoding != "deflate":
		return nil, errUnknownEncoding
	case isZlibHeader(magic):
		return zlib.NewReader(buffered)
	}
	return flate.NewReader(buffered), nil
}

// isZlibHeader applies the checks of RFC 1950, section 2.2.
func isZlibHeader(magic []byte) bool {
	const deflateMethod = 8
	return magic[0]&0x0f == deflateMethod && (int(magic[0])<<8|int(magic[1]))%31 == 0
}

// readCompressed writes body's plain bytes to c, until enough says so or they end.
// If they cannot be decoded, c becomes opaque: what cannot be read is not a failure.
func (c *content) readCompressed(body io.Reader, encoding string, enough func() bool) {
	plain, err := inflate(body, encoding)
	buffer := make([]byte, 4<<10)
	for total := 0; err == nil && total < maxInflated; {
		var n int
		n, err = plain.Read(buffer)
		total += n
		_, _ = c.Write(buffer[:n])
		if enough() {
			return
		}
	}
	cutShort := errors.Is(err, io.ErrUnexpectedEOF) && c.framing != undecided
	if !errors.Is(err, io.EOF) && !cutShort {
		c.framing = opaque
	}
}
