package wire

import (
	"bytes"
	"context"
	"errors"
	"io"
	"net/http"
	"strings"
	"sync"
	"time"

	"github.com/tidwall/gjson"
)

// An error's body is read ahead, up to maxFailure and for failurePatience.
const (
	maxFailure      = 64 << 10
	failurePatience = time.Second
)

// A Failure is the body of an error response. It is read ahead so that the
// connection is free even if nobody closes it, and so that it can be
// classified; its reader still gets every byte.
type Failure struct {
	closeBody func() error
	encoding  string
	filled    chan struct{} // closed once the fields below are set
	head      []byte
	whole     bool
	reader    io.Reader
}

// ReadFailure makes resp's body a Failure, unless a layer below already has.
func ReadFailure(ctx context.Context, resp *http.Response) *Failure {
	if f, ok := resp.Body.(*Failure); ok {
		return f
	}
	body := resp.Body
	if body == nil {
		body = http.NoBody
	}
	f := &Failure{closeBody: sync.OnceValue(body.Close), encoding: encodingOf(resp.Header), filled: make(chan struct{})}
	resp.Body = f
	go f.fill(body)

	patience := time.NewTimer(failurePatience)
	defer patience.Stop()
	select {
	case <-f.filled:
	case <-patience.C:
	case <-ctx.Done():
	}
	return f
}

func (f *Failure) fill(body io.Reader) {
	defer close(f.filled)
	var head bytes.Buffer
	_, err := io.CopyN(&head, body, maxFailure)
	f.head, f.whole = head.Bytes(), errors.Is(err, io.EOF)
	if err != nil {
		_ = f.closeBody()
		body = failingReader{err}
	}
	f.reader = io.MultiReader(&head, body)
}

func (f *Failure) Read(p []byte) (int, error) {
	<-f.filled
	return f.reader.Read(p)
}

// Close closes the underlying body, which ends a read-ahead that has stalled.
func (f *Failure) Close() error { return f.closeBody() }

// Release frees the connection of a body that is to be kept through a wait.
// What has been read ahead can still be read.
func (f *Failure) Release() {
	if !f.Whole() {
		_ = f.Close()
	}
}

// Whole reports whether all of the body is in memory.
func (f *Failure) Whole() bool {
	select {
	case <-f.filled:
		return f.whole
	default:
		return false
	}
}

// A Complaint is what a 429's body blames.
type Complaint int

// The complaints.
const (
	Unspecified Complaint = iota
	Capacity              // Mistral is busy
	ToolLimit             // a tool's quota
	RequestRate           // the request limit that has no header
)

// Complaint reads the body for what it blames.
func (f *Failure) Complaint() Complaint {
	if !f.Whole() {
		return Unspecified
	}
	var plain strings.Builder
	inflate(&plain, f.head, f.encoding, maxFailure)
	body := gjson.Parse(plain.String())
	if inner := body.Get("error"); inner.IsObject() {
		body = inner
	}
	code := body.Get("code").String()
	text := strings.ToLower(body.Get("type").String() + " " + body.Get("message").String() + " " + body.Get("detail").String())
	switch {
	case code == "3505" || code == "3810" || strings.Contains(text, "capacity"):
		return Capacity
	case NamesTool(text):
		return ToolLimit
	case strings.Contains(text, "requests rate limit"):
		return RequestRate
	}
	return Unspecified
}

// NamesTool reports whether text names one of the built-in tools.
func NamesTool(text string) bool {
	text = strings.ReplaceAll(text, "_", "-")
	for _, tool := range [...]string{"web-search", "code-interpreter", "image-generation", "document-library"} {
		if strings.Contains(text, tool) {
			return true
		}
	}
	return false
}

type failingReader struct{ err error }

func (r failingReader) Read([]byte) (int, error) { return 0, r.err }
