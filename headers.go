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
	maxPairs  = 16 // the limits of one format that are read from one response
	maxWindow = 400 * ledger.Day
)

// rateHeaders is what a response's headers say of its quota.
type rateHeaders struct {
	readings []ledger.Reading // by resource and window
	tokens   int64            // the call's cost, or -1
	date     time.Time        // zero if absent
}

// readHeaders understands four formats, and ignores whatever is malformed:
//
//	x-ratelimit-{limit,remaining}-<resource>-<window>, x-ratelimit-<resource>-query-cost
//	x-ratelimit-{limit,remaining,reset}                              requests, from gateways
//	x-ratelimit-{limit,remaining,reset,renewalperiod}-{requests,tokens}, x-ratelimit-type   Azure's
//	ratelimitbysize-{limit,remaining,reset}, x-ratelimitbysize-{limit,remaining}-<window>   tokens, until 2025
//
// The last format's query-cost is left out: it includes a reservation that the server refunds.
func readHeaders(h http.Header, route wire.Route) rateHeaders {
	out := rateHeaders{tokens: -1, date: dates.Get(first(h["Date"]))}
	var (
		found   [formats]pairs
		refuser string
	)
	for text, values := range h {
		if len(text) < len("x-ratelimit-") || !strings.EqualFold(text[:5], "x-rat") && !strings.EqualFold(text[:5], "ratel") {
			continue
		}
		switch name, value := names.Get(text), first(values); {
		case name.field == "":
		case name.field == typeField:
			refuser = strings.ToLower(value)
		case name.field == costField && name.resource == ledger.Tokens:
			out.tokens = parseCost(value)
		case name.field == costField:
			found[currentFormat].setCost(name.resource, parseCost(value))
		default:
			found[name.format].set(name, value, out.date)
		}
	}
	found[azureFormat].keepTelling(refuser)
	out.readings = found[currentFormat].readings(route)
	for i := currentFormat + 1; i < formats; i++ {
		known := out.readings
		for _, r := range found[i].readings(route) {
			if !slices.ContainsFunc(known, func(k ledger.Reading) bool { return k.Resource == r.Resource }) {
				out.readings = append(out.readings, r)
			}
		}
	}
	slices.SortFunc(out.readings, func(a, b ledger.Reading) int {
		return cmp.Or(cmp.Compare(a.Resource, b.Resource), cmp.Compare(a.Window, b.Window))
	})
	return out
}

// Every response has the same few names, and many have the same date.
var (
	names = memo.New(parseName)
	dates = memo.New(func(text string) time.Time {
		date, _ := http.ParseTime(text)
		return date
	})
)

// A headerName says which field of which limit a header holds. The field is empty if it is none of ours.
type headerName struct {
	field, resource string
	window          time.Duration
	format          format
}

// A format is a family of headers. Where two tell of one resource, the earlier counts.
type format int

const (
	currentFormat format = iota // the gateways' too
	azureFormat
	legacyFormat
	formats
)

const (
	costField = "-query-cost"
	typeField = "type"
)

func parseName(text string) headerName {
	family, rest, _ := strings.Cut(strings.TrimPrefix(strings.ToLower(text), "x-"), "-")
	field, subject, _ := strings.Cut(rest, "-")
	format := currentFormat
	switch resource, isCost := strings.CutSuffix(rest, costField); {
	case family == "ratelimitbysize":
		subject, format = "tokens-"+cmp.Or(subject, "minute"), legacyFormat
	case family != "ratelimit":
		return headerName{}
	case isCost:
		return headerName{field: costField, resource: resource}
	case subject == ledger.Requests || subject == ledger.Tokens:
		return headerName{field: field, resource: subject, format: azureFormat}
	}
	resource, window, ok := parseSubject(subject)
	if !ok {
		return headerName{}
	}
	return headerName{field, resource, window, format}
}

// pairs gathers the halves of each limit. A missing half is -1.
type pairs struct {
	list  []ledger.Reading
	costs map[string]int64 // of resources other than tokens
}

func (p *pairs) set(name headerName, value string, date time.Time) {
	if p.list == nil {
		p.list = make([]ledger.Reading, 0, 2)
	}
	i := slices.IndexFunc(p.list, func(r ledger.Reading) bool {
		return r.Resource == name.resource && (r.Window == name.window || name.format == azureFormat)
	})
	if i < 0 {
		if i = len(p.list); i == maxPairs {
			return
		}
		p.list = append(p.list, ledger.Reading{Resource: name.resource, Window: name.window, Limit: -1, Remaining: -1})
	}
	switch name.field {
	case "limit":
		p.list[i].Limit = parseCount(value)
	case "remaining":
		p.list[i].Remaining = parseCount(value)
	case "reset":
		p.list[i].Reset = parseReset(value, date)
	case "renewalperiod":
		if seconds := parseCount(value); name.format == azureFormat && 0 < seconds && seconds <= int64(maxWindow/time.Second) {
			p.list[i].Window = time.Duration(seconds) * time.Second
		}
	}
}

// keepTelling makes Azure's pairs read as Mistral's, whose 429 carries only the
// one that refused. Where none is named, untouched tokens are left out: they
// would say that the call can never fit.
func (p *pairs) keepTelling(refuser string) {
	p.list = slices.DeleteFunc(p.list, func(r ledger.Reading) bool {
		if refuser == "" {
			return r.Resource == ledger.Tokens && r.Remaining >= r.Limit && r.Limit > 0
		}
		return !strings.Contains(refuser, strings.TrimSuffix(r.Resource, "s"))
	})
}

func (p *pairs) setCost(resource string, cost int64) {
	if cost >= 0 {
		if p.costs == nil {
			p.costs = map[string]int64{}
		}
		p.costs[resource] = cost
	}
}

func (p *pairs) readings(route wire.Route) []ledger.Reading {
	whole := slices.DeleteFunc(p.list, func(r ledger.Reading) bool { return r.Limit < 0 || r.Remaining < 0 })
	for i := range whole {
		r := &whole[i]
		cost, priced := p.costs[r.Resource]
		r.Cost, r.Remaining = cost, min(r.Remaining, r.Limit)
		if r.Window > 0 && r.Reset > r.Window+time.Second {
			r.Reset = 0
		}
		// What an agent draws on without a price is a tool, even one not yet known by name.
		r.Tool = r.Resource != ledger.Requests && r.Resource != ledger.Tokens && (route.Agentic && !priced || wire.NamesTool(r.Resource))
	}
	return whole
}

var windowUnits = map[string]time.Duration{
	"second": time.Second, "minute": time.Minute, "hour": time.Hour, "day": ledger.Day, "week": 7 * ledger.Day, "month": ledger.MonthWindow,
}

// parseSubject splits "ocr-pages-minute" or "req-10-second".
func parseSubject(subject string) (resource string, window time.Duration, ok bool) {
	if subject == "" {
		return ledger.Requests, 0, true
	}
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
	if wait := parseWait(first(h["Retry-After"]), dates.Get(first(h["Date"]))); wait >= time.Millisecond {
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
