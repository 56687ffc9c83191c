package mistralrate

import (
	"cmp"
	"math"
	"net/http"
	"strconv"
	"strings"
	"time"

	"github.com/mistralrate/mistralrate/internal/ledger"
	"github.com/mistralrate/mistralrate/internal/recent"
	"github.com/mistralrate/mistralrate/internal/wire"
)

// This file parses the counts, times and waits in headers.

const (
	// maxReset is the longest reset that is believed. No window is longer than a month.
	maxReset = 31 * ledger.Day
	// maxWaitSeconds keeps a wait from overflowing a [time.Duration].
	maxWaitSeconds = 1e9
)

// first returns a header's first value, or "" if it has none.
func first(values []string) string {
	if len(values) == 0 {
		return ""
	}
	return strings.TrimSpace(values[0])
}

// parseCount returns -1 unless value is a whole number from zero up.
func parseCount(value string) int64 {
	if value == "" { // This is the usual case, for which strconv would allocate an error.
		return -1
	}
	n, err := strconv.ParseInt(value, 10, 64)
	if err != nil {
		return -1
	}
	return max(n, -1)
}

// parseCost returns -1 unless value is a count that one call could cost.
func parseCost(value string) int64 {
	if cost := parseCount(value); cost <= wire.MaxCount {
		return cost
	}
	return -1
}

// parsePeriod reads a window in whole seconds. It returns zero if value is none.
func parsePeriod(value string) time.Duration {
	seconds := parseCount(value)
	if seconds <= 0 || seconds > int64(maxWindow/time.Second) {
		return 0
	}
	return time.Duration(seconds) * time.Second
}

// Many responses have the same date.
var parseDate = recent.Memo(func(text string) time.Time {
	date, _ := http.ParseTime(text)
	return date
})

// dateOf returns the server's clock, or the zero time if h does not give it.
func dateOf(h http.Header) time.Time { return parseDate(first(h["Date"])) }

// parseReset reads seconds from now, a Unix time in seconds or milliseconds, a date, or the
// like of "1m30s". It returns zero if value is none of those. The server's clock shows date.
func parseReset(value string, date time.Time) time.Duration {
	if value == "" {
		return 0
	}
	var wait time.Duration
	if at, ok := parseInstant(value); ok {
		wait = until(at, date)
	} else if length, err := time.ParseDuration(value); err == nil {
		wait = length
	} else {
		wait = parseWait(value, date)
	}
	if wait < 0 || wait > maxReset {
		return 0
	}
	return wait
}

// parseInstant reads a Unix time in seconds or milliseconds, or a time in the form of RFC 3339.
func parseInstant(value string) (time.Time, bool) {
	n, err := strconv.ParseFloat(value, 64)
	if err != nil {
		at, err := time.Parse(time.RFC3339, value)
		return at, err == nil
	}
	const (
		leastSeconds = 1e8  // 1973; a smaller number is a wait
		leastMillis  = 1e11 // 1973 again
		mostMillis   = 1e13 // 2286
	)
	switch {
	case leastSeconds < n && n < leastMillis:
		return time.UnixMilli(int64(n * 1000)), true
	case leastMillis <= n && n < mostMillis:
		return time.UnixMilli(int64(n)), true
	}
	return time.Time{}, false
}

// retryAfter is the wait that h asks for, or zero if it asks for none that makes sense.
func retryAfter(h http.Header) time.Duration {
	ms, err := strconv.ParseFloat(first(h["Retry-After-Ms"]), 64)
	if err == nil && ms >= 1 && !math.IsInf(ms, 0) {
		return time.Duration(min(ms, 1000*maxWaitSeconds) * float64(time.Millisecond))
	}
	asked := cmp.Or(first(h["Retry-After"]), first(h["Llm_provider-Retry-After"]))
	if wait := parseWait(asked, dateOf(h)); wait >= time.Millisecond {
		return wait
	}
	return 0
}

// parseWait reads seconds, with or without decimals, or an HTTP date.
func parseWait(value string, date time.Time) time.Duration {
	if strings.Trim(value, "0123456789.") == "" {
		seconds, _ := strconv.ParseFloat(value, 64) // 0 if malformed, +Inf if out of range
		return time.Duration(math.Ceil(min(seconds, maxWaitSeconds) * float64(time.Second)))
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
