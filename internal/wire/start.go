package wire

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"net/http"
	"slices"
	"strings"
)

// maxReadAhead bounds what is read of a successful answer before its caller gets it.
const maxReadAhead = 1 << 20

var errNoContent = fmt.Errorf("the answer ended before its content: %w", io.ErrUnexpectedEOF)

// ReadAhead reads as much of resp as it takes to tell whether call has failed,
// and returns nil if it has not. The reader of resp's body still gets every byte.
//
// Gateways send a 200 early, and report a failure in the body. So a model's
// answer is read up to the end of its JSON, or of the first event of its stream.
func ReadAhead(ctx context.Context, call *Request, resp *http.Response) *Failure {
	switch body := resp.Body.(type) { // A layer below may have done it already.
	case *Failure:
		return body
	case *start:
		return nil
	case *Watcher:
		if _, ok := body.body.(*start); ok {
			return nil
		}
	}
	if resp.StatusCode >= http.StatusBadRequest {
		return readFailure(ctx, resp)
	}
	if resp.StatusCode != http.StatusOK || call.Operation == "" || resp.Body == nil || resp.Body == http.NoBody && !promisesContent(resp) {
		return nil
	}

	s := &start{body: resp.Body}
	content, err := s.fill(ctx, resp)
	status := statusOfError(content)
	if resp.Body = s; err == nil && status == 0 {
		return nil
	}
	f := readFailure(ctx, resp)
	f.Status, f.Err, f.object = status, err, content
	return f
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
func (s *start) fill(ctx context.Context, resp *http.Response) (content []byte, err error) {
	if ctx.Done() != nil { // Not every base's body heeds the context.
		defer context.AfterFunc(ctx, func() { _ = s.body.Close() })()
	}
	encoding, stream, whole := encodingOf(resp.Header), IsStream(resp), false
	s.head = make([]byte, 0, min(max(resp.ContentLength, 512), maxReadAhead))
	for !whole && s.err == nil && len(s.head) < maxReadAhead {
		s.head = slices.Grow(s.head, 1)
		n, err := s.body.Read(s.head[len(s.head):cap(s.head)])
		s.head, s.err = s.head[:len(s.head)+n], err
		if encoding == "" {
			content, whole = firstContent(s.head, stream, s.err != nil)
		} else {
			whole = stream && n > 0 // Its events cannot be seen.
		}
	}
	if s.err != nil && !whole && ctx.Err() != nil {
		s.err = context.Cause(ctx)
	}
	ended := errors.Is(s.err, io.EOF)
	if encoding != "" && ended && !whole {
		var plain bytes.Buffer
		inflate(&plain, s.head, encoding, maxReadAhead)
		content, whole = firstContent(plain.Bytes(), stream, true)
		whole = whole || plain.Len() == maxReadAhead || plain.Len() == 0 && len(s.head) > 0 // It is too long to tell, or in an unknown encoding.
	}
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

// firstContent finds a body's JSON object, or the data of a stream's first event, and
// reports whether there is no more to wait for. If ended, no more will come.
func firstContent(head []byte, stream, ended bool) (content []byte, whole bool) {
	head = bytes.TrimLeft(head, jsonSpace+"\ufeff")
	switch {
	case len(head) == 0:
		return nil, false
	case head[0] == '{':
		if !ended && !stream && !bytes.HasSuffix(bytes.TrimRight(head, jsonSpace), []byte("}")) {
			return nil, false // This spares a long answer a scan after every read.
		}
		return leadingValue(head)
	case !stream:
		return nil, true // It is audio or the like, and its first byte will do.
	}
	for len(head) > 0 {
		line, terminated := head, false
		if i := bytes.IndexAny(head, "\r\n"); i >= 0 {
			line, terminated = head[:i], true
		}
		head = head[min(len(line)+1, len(head)):]
		if data, ok := bytes.CutPrefix(line, []byte("data:")); ok && len(bytes.TrimSpace(data)) > 0 {
			data = bytes.TrimSpace(data)
			_, closed := leadingValue(data)
			return data, terminated || closed && data[0] == '{'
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
