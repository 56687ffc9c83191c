package main

import (
	"context"
	"net/http"
	"strconv"
	"strings"
	"time"

	"github.com/mistralrate/mistralrate"
)

// Callers send these headers to the proxy, which does not forward them.
const (
	priorityHeader   = "Mistralrate-Priority"
	tenantHeader     = "Mistralrate-Tenant"
	maxRetriesHeader = "Mistralrate-Max-Retries"
	maxWaitHeader    = "Mistralrate-Max-Wait"
)

var ownHeaders = []string{priorityHeader, tenantHeader, maxRetriesHeader, maxWaitHeader}

// The transport sets these headers on answers.
const (
	waitedHeader   = "Mistralrate-Waited"
	attemptsHeader = "Mistralrate-Attempts"
	modelHeader    = "Mistralrate-Model"
)

var priorities = map[string]mistralrate.Priority{
	"":       mistralrate.PriorityNormal,
	"normal": mistralrate.PriorityNormal,
	"high":   mistralrate.PriorityHigh,
	"low":    mistralrate.PriorityLow,
}

// callCeilings are the most that a call's headers may ask for.
type callCeilings struct {
	maxRetries int
	maxWait    time.Duration // zero for none
}

// defaultRetryCeiling applies without -max-retries. It makes the 5 attempts that
// a call gets by default, so a header can never keep a call alive for longer.
const defaultRetryCeiling = 4

// shortestWait is the least that a header can ask for. The transport would take zero
// for no bound, and even a call that has room waits for a round trip to the store.
const shortestWait = 100 * time.Millisecond

// withCallSettings returns a context that has what the proxy's own headers ask for.
func withCallSettings(ctx context.Context, header http.Header, most callCeilings) (context.Context, *apiError) {
	priority, known := priorities[strings.ToLower(header.Get(priorityHeader))]
	if !known {
		return nil, errBadPriority
	}
	ctx = mistralrate.ContextWithPriority(ctx, priority)
	ctx = mistralrate.ContextWithTenant(ctx, header.Get(tenantHeader))

	if text := wholeValue(header, maxRetriesHeader); text != "" {
		retries, err := strconv.Atoi(text)
		if err != nil || retries < 0 {
			return nil, errBadMaxRetries
		}
		ctx = mistralrate.ContextWithMaxRetries(ctx, min(retries, most.maxRetries))
	}

	if text := wholeValue(header, maxWaitHeader); text != "" {
		wait, err := parseWait(text)
		if err != nil || wait < 0 {
			return nil, errBadMaxWait
		}
		wait = max(wait, shortestWait)
		if most.maxWait > 0 {
			wait = min(wait, most.maxWait)
		}
		ctx = mistralrate.ContextWithMaxWait(ctx, wait)
	}
	return ctx, nil
}

// wholeValue joins the lines of a header that was repeated, so that none is silently dropped.
func wholeValue(header http.Header, name string) string {
	return strings.Join(header.Values(name), ",")
}

// parseWait reads a duration as the flags have it, or seconds as Retry-After and Mistralrate-Waited have them.
func parseWait(text string) (time.Duration, error) {
	if _, err := strconv.ParseFloat(text, 64); err == nil {
		text += "s"
	}
	return time.ParseDuration(text)
}
