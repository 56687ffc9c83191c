package main

import (
	"context"
	"net/http"
	"strings"

	"github.com/mistralrate/mistralrate"
)

// Callers send these headers to the proxy, which does not forward them.
const (
	priorityHeader = "Mistralrate-Priority"
	tenantHeader   = "Mistralrate-Tenant"
)

var ownHeaders = []string{priorityHeader, tenantHeader}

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

// withCallSettings returns a context that has what the proxy's own headers ask for.
func (c *config) withCallSettings(ctx context.Context, header http.Header) (context.Context, *apiError) {
	priority, known := priorities[strings.ToLower(header.Get(priorityHeader))]
	if !known {
		return nil, errBadPriority
	}
	ctx = mistralrate.ContextWithPriority(ctx, priority)
	ctx = mistralrate.ContextWithTenant(ctx, header.Get(tenantHeader))
	return ctx, nil
}
