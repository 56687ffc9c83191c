package wire

import (
	"encoding/binary"
	"io"
	"net/http"
)

// A socket is the body of a 101, which is written to as well as read.
type socket struct {
	*Body
	io.Writer
}

// CloseWrite passes on the half-close that httputil.ReverseProxy looks for.
func (s socket) CloseWrite() error {
	if conn, ok := s.Writer.(interface{ CloseWrite() error }); ok {
		return conn.CloseWrite()
	}
	return http.ErrNotSupported
}

// A frameSplitter finds the text messages that a WebSocket server sends (RFC 6455,
// section 5.2), in bytes that come in pieces. It passes over those that are compressed.
type frameSplitter struct {
	header  []byte // of the next frame, as far as it has come
	left    uint64 // the bytes of the current frame's payload that are still to come
	inText  bool   // the current message is plain text
	control bool   // the current frame is a ping or the like, which may interrupt a message
}

func (s *frameSplitter) split(p []byte, to messageReader) {
	for len(p) > 0 {
		if s.left == 0 {
			s.addToHeader(p[0], to)
			p = p[1:]
			continue
		}
		n := min(s.left, uint64(len(p)))
		if s.inText && !s.control {
			to.readData(p[:n])
		}
		s.left -= n
		p = p[n:]
	}
}

func (s *frameSplitter) addToHeader(c byte, to messageReader) {
	const (
		finalBit     = 0x80
		controlBit   = 0x08
		continuation = 0x00
		plainText    = 0x01
	)
	s.header = append(s.header, c)
	length, whole := payloadLength(s.header)
	if !whole {
		return
	}
	kind := s.header[0] &^ finalBit
	s.header = s.header[:0]
	s.left = length
	s.control = kind&controlBit != 0
	if kind != continuation && !s.control {
		to.endMessage()
		s.inText = kind == plainText
	}
}

// payloadLength reads a frame's header, unless that is not whole yet. A server's frames have no mask.
func payloadLength(header []byte) (length uint64, whole bool) {
	const in16Bits, in64Bits = 126, 127
	if len(header) < 2 {
		return 0, false
	}
	short := header[1] & 0x7f
	extended := header[2:]
	switch {
	case short < in16Bits:
		return uint64(short), true
	case short == in16Bits && len(extended) == 2:
		return uint64(binary.BigEndian.Uint16(extended)), true
	case short == in64Bits && len(extended) == 8:
		return binary.BigEndian.Uint64(extended), true
	}
	return 0, false
}
