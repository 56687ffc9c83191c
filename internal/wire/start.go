package wire

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"net/http"
	"strings"
)

const (
	// maxReadAhead bounds what is read of a successful answer before its caller gets it.
	maxReadAhead = 1 << 20
	// smallAnswer is how much is read ahead without asking [Request.MayHold].
	smallAnswer = 16 << 10
)

var errNoContent = fmt.Errorf("the answer ended before its content: %w", io.ErrUnexpectedEOF)

// ReadAhead reads as much of resp as it takes to tell whether call has failed,
// and returns nil if it has not. The reader of resp's body still gets every byte.
//
// Gateways send a 200 early, and report a failure in the body. So a model's
// answer is read up to the end of its JSON, or of the first event of its stream.
func ReadAhead(ctx context.Context, call *Request, resp *http.Response) *Failure {
	if f, ok := resp.Body.(*Failure); ok && f.sentWith == resp.StatusCode { // A layer below has done it already.
		return f
	}
	if resp.StatusCode >= http.StatusBadRequest {
		return readFailure(ctx, resp, maxFailure)
	}
	if startedWell(resp.Body) {
		return nil
	}
	if resp.StatusCode != http.StatusOK || call.Operation == "" || resp.Body == nil || resp.Body == http.NoBody && !promisesContent(resp) {
		return nil
	}

	s := &start{body: resp.Body}
	content, err := s.fill(ctx, call, resp)
	status := statusOfError(content)
	if resp.Body = s; err == nil && status == 0 {
		return nil
	}
	ahead := int64(maxFailure)
	if s.err == nil && IsStream(resp) {
		ahead = int64(len(s.head)) // The stream may stay open, and its caller must not wait for more.
	}
	f := readFailure(ctx, resp, ahead)
	f.Status, f.Err, f.object = status, err, content
	return f
}

// startedWell reports whether a layer below has read body ahead, and found no failure.
func startedWell(body io.ReadCloser) bool {
	if w, ok := body.(*Watcher); ok {
		body = w.body
	}
	_, ok := body.(*start)
	return ok
}

func promisesContent(resp *http.Response) bool {
	return IsStream(resp) || strings.Contains(strings.ToLower(headerValue(resp.Header, "Content-Type")), "json")
}

// A start is a response body whose first bytes have been read ahead.
type start struct {
	head []byte
	err  error // that followed head
	body io.ReadCloser
}

// fill reads until the first content is whole, and returns it if it is JSON.
// The error says why there is none.
func (s *start) fill(ctx context.Context, call *Request, resp *http.Response) (content []byte, err error) {
	if ctx.Done() != nil { // Not every base's body heeds the context.
		defer context.AfterFunc(ctx, func() { _ = s.body.Close() })()
	}
	whole := false
	s.head = make([]byte, 0, min(max(resp.ContentLength, 512), smallAnswer))
	for !whole && s.err == nil && s.makeRoom(call) {
		n, err := s.body.Read(s.head[len(s.head):cap(s.head)])
		s.head, s.err = s.head[:len(s.head)+n], err
		content, whole = s.content(resp)
	}
	if s.err != nil && !whole && ctx.Err() != nil {
		s.err = context.Cause(ctx)
	}
	ended := errors.Is(s.err, io.EOF)
	switch {
	case whole && string(content) == "[DONE]":
		return nil, errNoContent
	case whole || s.err == nil || ended && len(s.head) == 0 && !promisesContent(resp):
		return content, nil
	case ended:
		return nil, errNoContent
	}
	return nil, s.err
}

// makeRoom doubles the buffer if it is full, and reports whether more can be read.
func (s *start) makeRoom(call *Request) bool {
	if len(s.head) < cap(s.head) {
		return true
	}
	size := min(2*len(s.head), maxReadAhead)
	if size == len(s.head) || size > smallAnswer && call.MayHold != nil && !call.MayHold(size) {
		return false
	}
	s.head = append(make([]byte, 0, size), s.head...)
	return true
}

// content is [firstContent] of what has been read, which may be compressed or no text at all.
func (s *start) content(resp *http.Response) (content []byte, whole bool) {
	encoding, stream, ended := encodingOf(resp.Header), IsStream(resp), s.err != nil
	kind := strings.ToLower(headerValue(resp.Header, "Content-Type"))
	switch {
	case strings.HasPrefix(kind, "audio/") || strings.HasPrefix(kind, "application/octet-stream"):
		return nil, len(s.head) > 0
	case encoding == "":
		return firstContent(s.head, stream, ended)
	case !stream && !ended:
		return nil, false
	}
	var plain bytes.Buffer
	if known := inflate(&plain, s.head, encoding, maxReadAhead); !known || plain.Len() == maxReadAhead {
		return nil, len(s.head) > 0
	}
	return firstContent(plain.Bytes(), stream, ended)
}

// firstContent finds a body's JSON, or the data of a stream's first event, and
// reports whether there is no more to wait for. If ended, no more will come.
func firstContent(head []byte, stream, ended bool) (content []byte, whole bool) {
	head = bytes.Trim(head, " \t\ufeff")
	switch text := bytes.Trim(head, jsonSpace); {
	case len(text) == 0:
		return nil, false
	case text[0] == '{' || text[0] == '[':
		if last := text[len(text)-1]; !ended && !stream && last != '}' && last != ']' {
			return nil, false // This spares a long answer a scan after every read.
		}
		return leadingValue(text)
	case !stream:
		return nil, true // It is not JSON, so its first byte will do.
	}
	return firstEvent(head)
}

// firstEvent joins the data lines of a stream's first event. One that holds a whole object needs no blank line to end it.
func firstEvent(head []byte) (data []byte, whole bool) {
	for len(head) > 0 {
		line, terminated := head, false
		if i := bytes.IndexAny(head, "\r\n"); i >= 0 {
			line, terminated = head[:i], true
		}
		head, _ = bytes.CutPrefix(head[len(line):], []byte("\r"))
		head, _ = bytes.CutPrefix(head, []byte("\n"))
		if value, ok := bytes.CutPrefix(line, []byte("data:")); ok {
			data = append(data, bytes.TrimSpace(value)...)
		}
		if len(data) == 0 {
			continue
		}
		if _, closed := leadingValue(data); len(line) == 0 || data[0] == '{' && closed || data[0] != '{' && terminated {
			return data, true
		}
	}
	return nil, false
}

func (s *start) Read(p []byte) (int, error) {
	if len(s.head) > 0 {
		n := copy(p, s.head)
		if s.head = s.head[n:]; len(s.head) == 0 {
			s.head = nil // A long stream need not keep it.
		}
		return n, nil
	}
	if s.err != nil {
		return 0, s.err
	}
	return s.body.Read(p)
}

func (s *start) Close() error { return s.body.Close() }
