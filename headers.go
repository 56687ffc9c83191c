package mistralrate

import (
	"cmp"
	"math"
	"net/http"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/mistralrate/mistralrate/internal/ledger"
	"github.com/mistralrate/mistralrate/internal/memo"
	"github.com/mistralrate/mistralrate/internal/wire"
)

const (
	maxLimits = 16 // how many limits are read from one server, and how many items from a list
	maxWindow = 400 * ledger.Day

	// LiteLLM puts this prefix on the headers that it relays from the server behind it.
	relayPrefix = "llm_provider-"
)

// rateHeaders is what a response's headers say of its quota.
type rateHeaders struct {
	readings []ledger.Reading // sorted by resource and window, with one for each
	tokens   int64            // the call's cost, or -1
	date     time.Time        // zero if absent
}

// readHeaders reads the limits in every [format], and ignores whatever is malformed.
func readHeaders(h http.Header, route wire.Route) rateHeaders {
	var own, relayed limitHeaders
	for text, values := range h {
		if !mayBeLimit(text) {
			continue
		}
		if name := names.Get(text); name.relayed {
			relayed.add(name, values)
		} else {
			own.add(name, values)
		}
	}
	date := dates.Get(first(h["Date"]))
	readings := append(own.readings(route, date), relayed.readings(route, date)...)

	// A gateway and the server behind it may limit the same thing. The one with less left binds.
	slices.SortFunc(readings, func(a, b ledger.Reading) int {
		return cmp.Or(cmp.Compare(a.Resource, b.Resource), cmp.Compare(a.Window, b.Window), cmp.Compare(a.Remaining, b.Remaining), cmp.Compare(a.Limit, b.Limit))
	})
	readings = slices.CompactFunc(readings, func(a, b ledger.Reading) bool { return a.Resource == b.Resource && a.Window == b.Window })
	return rateHeaders{readings, parseCost(cmp.Or(own.tokens, relayed.tokens)), date}
}

// mayBeLimit keeps most other headers out of the memo of names.
func mayBeLimit(name string) bool {
	start := name[:min(len(name), 5)]
	return strings.EqualFold(start, "x-rat") || strings.EqualFold(start, "ratel") || strings.EqualFold(start, relayPrefix[:5])
}

// Every response has the same few names, and many have the same date.
var (
	names = memo.New(parseName)
	dates = memo.New(func(text string) time.Time {
		date, _ := http.ParseTime(text)
		return date
	})
)

// A format is a family of headers. The "x-" is optional in each.
type format int

const (
	// x-ratelimit-{limit,remaining}-<resource>-<window>, x-ratelimit-<resource>-query-cost
	mistralFormat format = iota
	// x-ratelimit-{limit,remaining,reset,policy} and ratelimit, from Envoy and the IETF's drafts
	gatewayFormat
	// x-ratelimit-{limit,remaining,reset,renewalperiod}-{requests,tokens} and x-ratelimit-type, from OpenAI and Azure
	bucketFormat
	// ratelimitbysize-{limit,remaining,reset} and x-ratelimitbysize-{limit,remaining}-<window>, from Mistral
	// until 2025. Its query-cost is left out, because it includes a reservation that the server refunds.
	legacyFormat
)

// A limitName tells one limit's headers from another's.
type limitName struct {
	format   format
	resource string
	window   time.Duration // zero if the name has none
}

// A headerName says which field of which limit a header holds. The field is empty if it is none of ours.
type headerName struct {
	limitName
	field   string
	relayed bool
}

const (
	costField  = "-query-cost"
	stateField = "-state" // the header whose whole name is "ratelimit"
)

func parseName(text string) headerName {
	text, relayed := strings.CutPrefix(strings.ToLower(text), relayPrefix)
	family, rest, _ := strings.Cut(strings.TrimPrefix(text, "x-"), "-")
	field, subject, _ := strings.Cut(rest, "-")
	format := mistralFormat
	switch resource, isCost := strings.CutSuffix(rest, costField); {
	case family == "ratelimitbysize":
		subject, format = "tokens-"+cmp.Or(subject, "minute"), legacyFormat
	case family != "ratelimit":
		return headerName{}
	case isCost:
		return headerName{limitName{resource: resource}, costField, relayed}
	case subject == "":
		return headerName{limitName{gatewayFormat, ledger.Requests, 0}, cmp.Or(field, stateField), relayed}
	case subject == ledger.Requests || subject == ledger.Tokens:
		return headerName{limitName{bucketFormat, subject, 0}, field, relayed}
	}
	resource, window, ok := parseSubject(subject)
	if !ok {
		return headerName{}
	}
	return headerName{limitName{format, resource, window}, field, relayed}
}

// A limitHeaders gathers the headers of one server, as text.
type limitHeaders struct {
	limits          [maxLimits]limitText // an array, to spare each response an allocation
	count           int                  // how many of limits are in use
	tokens          string               // the call's cost
	costs           map[string]string    // its cost in other resources
	refuser         string               // the limit that Azure says has refused the call
	policies, state string               // the IETF's two lists
}

// A limitText holds the fields of one limit. A field is empty if it was not sent.
type limitText struct {
	limitName
	limit, remaining, reset, period string
}

func (r *limitHeaders) add(name headerName, values []string) {
	value := first(values)
	if name.format == gatewayFormat && len(values) > 1 { // a list may span several lines
		value = strings.Join(values, ",")
	}
	switch name.field {
	case "limit":
		r.limitOf(name.limitName).limit = value
	case "remaining":
		r.limitOf(name.limitName).remaining = first(values)
	case "reset":
		r.limitOf(name.limitName).reset = first(values)
	case "renewalperiod":
		r.limitOf(name.limitName).period = value
	case "type":
		r.refuser = strings.ToLower(value)
	case "policy":
		r.policies = value
	case stateField:
		r.state = value
	case costField:
		if name.resource == ledger.Tokens {
			r.tokens = value
			return
		}
		if r.costs == nil {
			r.costs = map[string]string{}
		}
		r.costs[name.resource] = value
	}
}

// limitOf finds or adds the limit that a header belongs to. Beyond maxLimits, what is written to it is dropped.
func (r *limitHeaders) limitOf(name limitName) *limitText {
	for i := range r.count {
		if r.limits[i].limitName == name {
			return &r.limits[i]
		}
	}
	if r.count == maxLimits {
		return new(limitText)
	}
	r.limits[r.count].limitName = name
	r.count++
	return &r.limits[r.count-1]
}

func (r *limitHeaders) readings(route wire.Route, date time.Time) []ledger.Reading {
	readings := make([]ledger.Reading, 0, r.count)
	for _, l := range append(r.limits[:r.count], r.listedLimits()...) {
		if l.format == gatewayFormat && l.period == "" {
			l.limit, l.period = splitQuota(l.limit, r.policies)
		}
		reading, ok := l.parse(date)
		if !ok || r.supersedes(l) || l.format == bucketFormat && !r.concerns(reading) {
			continue
		}
		cost := parseCost(r.costs[l.resource])
		reading.Cost = max(0, cost)
		// What an agent draws on without a price is a tool, even one not yet known by name.
		reading.Tool = l.resource != ledger.Requests && l.resource != ledger.Tokens && (route.Agentic && cost < 0 || wire.NamesTool(l.resource))
		readings = append(readings, reading)
	}
	return readings
}

// parse reports false unless l has both a limit and what remains of it. A negative limit is none.
func (l limitText) parse(date time.Time) (ledger.Reading, bool) {
	r := ledger.Reading{Resource: l.resource, Window: l.window, Limit: parseCount(l.limit)}
	remaining, err := strconv.ParseInt(l.remaining, 10, 64)
	r.Remaining = max(0, min(remaining, r.Limit)) // it is negative after an overdraft
	if seconds := parseCount(l.period); 0 < seconds && seconds <= int64(maxWindow/time.Second) {
		r.Window = time.Duration(seconds) * time.Second
	}
	switch reset := parseReset(l.reset, date); {
	case l.format == bucketFormat && remaining < 0 && r.Window > 0 && r.Limit > 0: // this is more exact than whole seconds
		r.FullIn = time.Duration(float64(r.Window) * min(1-float64(remaining)/float64(r.Limit), 2))
	case l.format == bucketFormat:
		r.FullIn = reset
	case r.Window == 0 || reset <= r.Window+time.Second:
		r.Reset = reset
	}
	return r, err == nil && r.Limit >= 0
}

// supersedes reports whether Mistral's own headers tell of the resource that l limits, and l only repeats them.
func (r *limitHeaders) supersedes(l limitText) bool {
	return (l.format == bucketFormat || l.format == legacyFormat) && slices.ContainsFunc(r.limits[:r.count], func(m limitText) bool {
		return m.format == mistralFormat && m.resource == l.resource && m.limit != "" && m.remaining != ""
	})
}

// concerns makes Azure's limits read as Mistral's, whose 429 carries only the one that refused.
// Where none is named, untouched tokens are left out: they would say that the call can never fit.
func (r *limitHeaders) concerns(reading ledger.Reading) bool {
	if r.refuser != "" {
		return strings.Contains(r.refuser, strings.TrimSuffix(reading.Resource, "s"))
	}
	return reading.Resource != ledger.Tokens || reading.Remaining < reading.Limit || reading.Limit == 0
}

var windowUnits = map[string]time.Duration{
	"second": time.Second, "minute": time.Minute, "hour": time.Hour, "day": ledger.Day, "week": 7 * ledger.Day, "month": ledger.MonthWindow,
}

// parseSubject splits "ocr-pages-minute" or "req-10-second".
func parseSubject(subject string) (resource string, window time.Duration, ok bool) {
	resource, unit := cutLast(subject)
	window, ok = windowUnits[strings.TrimSuffix(unit, "s")]
	if rest, word := cutLast(resource); word != "" && strings.Trim(word, "0123456789") == "" {
		n := parseCount(word)
		resource, window, ok = rest, window*time.Duration(n), ok && 0 < n && window <= maxWindow/time.Duration(n)
	}
	if resource == "req" {
		resource = ledger.Requests
	}
	return resource, window, ok && resource != "" && len(resource) <= 64
}

func cutLast(s string) (before, word string) {
	i := strings.LastIndexByte(s, '-')
	return s[:max(i, 0)], s[i+1:]
}

// parseCount returns -1 unless value is a whole number from zero up.
func parseCount(value string) int64 {
	if value == "" { // the usual case, for which strconv would allocate an error
		return -1
	}
	n, err := strconv.ParseInt(value, 10, 64)
	if err != nil {
		return -1
	}
	return max(n, -1)
}

func parseCost(value string) int64 {
	if cost := parseCount(value); cost <= wire.MaxCount {
		return cost
	}
	return -1
}

// parseReset reads seconds from now, a Unix time in seconds or milliseconds, a date, or the like of "1m30s".
func parseReset(value string, date time.Time) time.Duration {
	if value == "" {
		return 0
	}
	wait := parseWait(value, date)
	if n, err := strconv.ParseFloat(value, 64); err == nil && n > 1e8 && n < 1e13 {
		if n < 1e11 {
			n *= 1000
		}
		wait = until(time.UnixMilli(int64(n)), date)
	} else if at, err := time.Parse(time.RFC3339, value); err == nil {
		wait = until(at, date)
	} else if length, err := time.ParseDuration(value); err == nil {
		wait = max(0, length)
	}
	if wait > 31*ledger.Day {
		return 0
	}
	return wait
}

// retryAfter is the wait that h asks for, or zero if it asks for none that makes sense.
func retryAfter(h http.Header) time.Duration {
	if ms, err := strconv.ParseFloat(first(h["Retry-After-Ms"]), 64); err == nil && ms >= 1 && !math.IsInf(ms, 0) {
		return time.Duration(min(ms, 1e12) * float64(time.Millisecond))
	}
	asked := cmp.Or(first(h["Retry-After"]), first(h["Llm_provider-Retry-After"]))
	if wait := parseWait(asked, dates.Get(first(h["Date"]))); wait >= time.Millisecond {
		return wait
	}
	return 0
}

// parseWait reads seconds, with or without decimals, or an HTTP date.
func parseWait(value string, date time.Time) time.Duration {
	if strings.Trim(value, "0123456789.") == "" {
		seconds, _ := strconv.ParseFloat(value, 64) // 0 if malformed, +Inf if out of range
		return time.Duration(math.Ceil(min(seconds, 1e9) * float64(time.Second)))
	}
	if at, err := http.ParseTime(value); err == nil {
		return until(at, date)
	}
	return 0
}

// until measures on the server's clock if date gives it, since ours may differ.
func until(at, date time.Time) time.Duration {
	if date.IsZero() {
		date = time.Now()
	}
	return max(0, at.Sub(date))
}

func first(values []string) string {
	if len(values) == 0 {
		return ""
	}
	return strings.TrimSpace(values[0])
}
