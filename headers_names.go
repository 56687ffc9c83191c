package mistralrate

import (
	"cmp"
	"strings"
	"time"

	"github.com/mistralrate/mistralrate/internal/ledger"
	"github.com/mistralrate/mistralrate/internal/recent"
)

// This file says which field of which limit a header holds, from its name.

const (
	maxWindow       = 400 * ledger.Day
	maxResourceName = 64 // bytes

	// LiteLLM puts this prefix on the headers that it relays from the server behind it.
	relayPrefix = "llm_provider-"
)

// A format is a family of headers. The "x-" is optional in each.
type format int

const (
	// mistralFormat is x-ratelimit-{limit,remaining}-<resource>-<window> and x-ratelimit-<resource>-query-cost.
	mistralFormat format = iota
	// gatewayFormat is x-ratelimit-{limit,remaining,reset,policy} and ratelimit, from Envoy
	// and the IETF's drafts, and x-ratelimit-{limit,remaining}-<window>, from Kong.
	gatewayFormat
	// bucketFormat is x-ratelimit-{limit,remaining,reset,renewalperiod}-{requests,tokens}
	// and x-ratelimit-type, from OpenAI and Azure.
	bucketFormat
	// liteLLMFormat is x-ratelimit-<scope>-{limit,remaining}-{requests,tokens}. The scope is a key,
	// a user, a team or the like. Each window is a minute, and begins with the first call after the last.
	liteLLMFormat
	// legacyFormat is ratelimitbysize-{limit,remaining,reset} and x-ratelimitbysize-{limit,remaining}-<window>,
	// from Mistral until 2025. Its query-cost is left out, because it includes a reservation that the server refunds.
	legacyFormat
)

// The fields that a header may hold. The last two are not words of a name, so they start with a hyphen, which no word has.
const (
	limitField     = "limit"
	remainingField = "remaining"
	resetField     = "reset"
	periodField    = "renewalperiod"
	refuserField   = "type"
	policyField    = "policy"
	costField      = "-query-cost"
	stateField     = "-state" // the header whose whole name is "ratelimit"
)

// A limitName tells one limit's headers from another's.
type limitName struct {
	format   format
	prefixed bool   // the name starts with "x-". Two gateways in a row may differ in nothing else.
	scope    string // empty unless the format has scopes
	resource string
	window   time.Duration // zero if the name has none
}

// A headerName says which field of which limit a header holds. The field is empty if the header is not about limits.
type headerName struct {
	limitName
	field   string
	relayed bool
}

// Every response has the same few names.
var parseKnownName = recent.Memo(parseName)

// lookUpName is parseName with a memory, from which it keeps most other headers.
func lookUpName(text string) headerName {
	start := text[:min(len(text), 5)]
	if strings.EqualFold(start, "x-rat") || strings.EqualFold(start, "ratel") || strings.EqualFold(start, relayPrefix[:5]) {
		return parseKnownName(text)
	}
	return headerName{}
}

func parseName(text string) headerName {
	text, relayed := strings.CutPrefix(strings.ToLower(text), relayPrefix)
	text, prefixed := strings.CutPrefix(text, "x-")
	family, rest, _ := strings.Cut(text, "-")

	var name headerName
	switch family {
	case "ratelimit":
		name = parseCurrentName(rest)
	case "ratelimitbysize":
		field, window, _ := strings.Cut(rest, "-")
		name = nameWithWindow(legacyFormat, field, "tokens-"+cmp.Or(window, "minute"))
	}
	name.relayed = relayed
	name.prefixed = prefixed
	return name
}

// parseCurrentName reads what follows "ratelimit-" in a name.
func parseCurrentName(text string) headerName {
	if resource, ok := strings.CutSuffix(text, costField); ok {
		return headerName{limitName: limitName{resource: resource}, field: costField}
	}
	field, subject, _ := strings.Cut(text, "-")
	if subject == "" {
		limit := limitName{format: gatewayFormat, resource: ledger.Requests}
		return headerName{limitName: limit, field: cmp.Or(field, stateField)}
	}
	if isRequestsOrTokens(subject) {
		return headerName{limitName: limitName{format: bucketFormat, resource: subject}, field: field}
	}
	if window, ok := windowUnits[subject]; ok {
		limit := limitName{format: gatewayFormat, resource: ledger.Requests, window: window}
		return headerName{limitName: limit, field: field}
	}
	if scopedField, resource, _ := strings.Cut(subject, "-"); isRequestsOrTokens(resource) {
		limit := limitName{format: liteLLMFormat, scope: field, resource: resource, window: time.Minute}
		return headerName{limitName: limit, field: scopedField}
	}
	return nameWithWindow(mistralFormat, field, subject)
}

func isRequestsOrTokens(resource string) bool {
	return resource == ledger.Requests || resource == ledger.Tokens
}

// nameWithWindow reads a subject such as "ocr-pages-minute" or "req-10-second".
func nameWithWindow(format format, field, subject string) headerName {
	resource, window := cutWindow(subject)
	if window == 0 || resource == "" || len(resource) > maxResourceName {
		return headerName{}
	}
	if resource == "req" {
		resource = ledger.Requests
	}
	return headerName{limitName: limitName{format: format, resource: resource, window: window}, field: field}
}

var windowUnits = map[string]time.Duration{
	"second": time.Second,
	"minute": time.Minute,
	"hour":   time.Hour,
	"day":    ledger.Day,
	"week":   7 * ledger.Day,
	"month":  ledger.MonthWindow,
}

// cutWindow cuts a window such as "minute" or "10-second" off the end of text. The window is zero if there is none.
func cutWindow(text string) (before string, window time.Duration) {
	beforeUnit, unitName := cutLastWord(text)
	unit := windowUnits[strings.TrimSuffix(unitName, "s")]
	beforeNumber, number := cutLastWord(beforeUnit)
	if number == "" || strings.Trim(number, "0123456789") != "" {
		return beforeUnit, unit
	}
	n := time.Duration(parseCount(number))
	if n <= 0 || unit > maxWindow/n {
		return "", 0
	}
	return beforeNumber, n * unit
}

func cutLastWord(text string) (before, word string) {
	i := strings.LastIndexByte(text, '-')
	return text[:max(i, 0)], text[i+1:]
}
