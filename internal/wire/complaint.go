package wire

import (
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

// How hosts word their complaints, in lower case and with spaces for underscores.
var (
	moneyPhrases = []string{
		"insufficient quota", "insufficient credit", "insufficient balance",
		"budget exceeded", "budget has been exceeded",
		"spending limit", "spend limit", "spending cap",
	}
	capacityPhrases = []string{"capacity", "resource exhausted", "high demand", "overloaded"}
	capacityCodes   = []string{"3505", "3810"}
	builtInTools    = []string{"web-search", "code-interpreter", "image-generation", "document-library"}
)

// Complaint reads the body for what it blames.
func (f *Failure) Complaint() Complaint { return complaintOf(f.errorObject()) }

// errorObject returns the object that describes the failure.
func (f *Failure) errorObject() gjson.Result {
	if f.object != nil {
		return errorIn(f.object)
	}
	return errorIn(f.Head())
}

// errorIn returns the object that describes the error in body. Gateways nest it.
func errorIn(body []byte) gjson.Result {
	outer := firstIfList(gjson.ParseBytes(body))
	if inner := outer.Get("error"); inner.IsObject() {
		return inner
	}
	return outer
}

// wordsOf joins all that an error object says, in lower case and with spaces for underscores.
func wordsOf(object gjson.Result) string {
	var words strings.Builder
	for _, key := range [...]string{"code", "type", "message", "detail", "error"} {
		words.WriteString(object.Get(key).String() + " ")
	}
	return strings.ReplaceAll(strings.ToLower(words.String()), "_", " ")
}

func complaintOf(object gjson.Result) Complaint {
	words := wordsOf(object)
	switch {
	case containsAny(words, moneyPhrases):
		return Money
	case strings.Contains(words, "quota exceeded"): // Vertex AI calls this an exhausted resource too.
		return Unspecified
	case containsAny(words, capacityPhrases), slices.Contains(capacityCodes, object.Get("code").String()):
		return Capacity
	case NamesTool(words):
		return ToolLimit
	case strings.Contains(words, "requests rate limit"):
		return RequestRate
	}
	return Unspecified
}

func containsAny(text string, phrases []string) bool {
	return slices.ContainsFunc(phrases, func(phrase string) bool { return strings.Contains(text, phrase) })
}

// NamesTool reports whether text names one of the built-in tools.
func NamesTool(text string) bool {
	text = strings.ReplaceAll(text, "_", "-")
	text = strings.ReplaceAll(text, " ", "-")
	return containsAny(text, builtInTools)
}

// statusOfError returns the status that the error in the body of a 200 stands for.
func statusOfError(body []byte) int {
	const highestStatus = 599
	object := errorIn(body)
	for _, key := range [...]string{"code", "status", "status_code", "raw_status_code"} {
		if status := object.Get(key).Int(); status >= http.StatusBadRequest && status <= highestStatus {
			return int(status)
		}
	}
	kind := object.Get("type").Str + object.Get("code").Str
	switch {
	case complaintOf(object) != Unspecified, strings.Contains(kind, "rate_limit"):
		return http.StatusTooManyRequests
	case strings.Contains(kind, "invalid"):
		return http.StatusBadRequest
	}
	return http.StatusBadGateway // It names no status, and its outcome is unknown.
}
