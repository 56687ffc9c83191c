package wire

import (
	"bytes"
	"net/http"
	"slices"
	"strings"

	"github.com/tidwall/gjson"
)

// A Complaint is what a 429's body blames.
type Complaint int

// The complaints.
const (
	Unspecified Complaint = iota
	Capacity              // the host is busy
	ToolLimit             // a tool's quota
	RequestRate           // the request limit that has no header
	Money                 // a balance or a spending limit, perhaps of one user behind a gateway
)

// Complaint reads the body for what it blames.
func (f *Failure) Complaint() Complaint {
	if f.object != nil {
		return complaintOf(errorIn(f.object))
	}
	return complaintOf(errorIn(f.Head()))
}

// errorIn returns the object that describes the error in body. Gateways nest it, and Vertex AI may list it.
func errorIn(body []byte) gjson.Result {
	e := gjson.ParseBytes(body)
	if e.IsArray() {
		e = e.Get("0")
	}
	if inner := e.Get("error"); inner.IsObject() {
		return inner
	}
	return e
}

func complaintOf(e gjson.Result) Complaint {
	var words strings.Builder
	for _, key := range [...]string{"code", "type", "message", "detail", "error"} {
		words.WriteString(e.Get(key).String() + " ")
	}
	code, text := e.Get("code").String(), strings.ReplaceAll(strings.ToLower(words.String()), "_", " ")
	says := func(phrases ...string) bool {
		return slices.ContainsFunc(phrases, func(phrase string) bool { return strings.Contains(text, phrase) })
	}
	switch {
	case says("insufficient quota", "budget exceeded", "budget has been exceeded", "spending limit", "spend limit", "spending cap", "insufficient credit", "insufficient balance"):
		return Money
	case says("quota exceeded"): // Vertex AI calls this an exhausted resource too.
	case code == "3505" || code == "3810" || says("capacity", "resource exhausted", "high demand", "overloaded"):
		return Capacity
	case NamesTool(text):
		return ToolLimit
	case says("requests rate limit"):
		return RequestRate
	}
	return Unspecified
}

// NamesTool reports whether text names one of the built-in tools.
func NamesTool(text string) bool {
	text = strings.ReplaceAll(strings.ReplaceAll(text, "_", "-"), " ", "-")
	for _, tool := range [...]string{"web-search", "code-interpreter", "image-generation", "document-library"} {
		if strings.Contains(text, tool) {
			return true
		}
	}
	return false
}

// statusOfError returns the status that content stands for if it is an error object, and otherwise zero.
func statusOfError(content []byte) int {
	if len(content) > maxFailure || !bytes.Contains(content, []byte(`error"`)) {
		return 0
	}
	body := gjson.ParseBytes(content)
	if body.IsArray() {
		body = body.Get("0")
	}
	inner, kind := body.Get("error"), body.Get("type").Str
	if len(inner.Map()) == 0 && inner.Str == "" && body.Get("object").Str != "error" && kind != "conversation.response.error" {
		return 0
	}
	if body.Get("usage.completion_tokens").Int() > 0 {
		return 0 // The model has run, so it is an answer that ended badly.
	}
	e := errorIn(content)
	for _, key := range [...]string{"code", "status", "status_code", "raw_status_code"} {
		if status := e.Get(key).Int(); status >= http.StatusBadRequest && status < 600 {
			return int(status)
		}
	}
	switch kind := e.Get("type").Str + e.Get("code").Str; {
	case complaintOf(e) != Unspecified || strings.Contains(kind, "rate_limit"):
		return http.StatusTooManyRequests
	case strings.Contains(kind, "invalid"):
		return http.StatusBadRequest
	}
	return http.StatusBadGateway // It names no status, and its outcome is unknown.
}
