package mistralrate

import (
	"cmp"
	"slices"
	"strings"

	"github.com/mistralrate/mistralrate/internal/ledger"
)

// This file reads the lists in the IETF's drafts of the RateLimit fields. Envoy follows an early draft.

// listedLimits reads the IETF's RateLimit field, whose form depends on the draft:
//
//	limit=60, remaining=59, reset=40
//	"default";r=59;t=40   or   "default";a=59;w=40,   with the policy "default";q=60;w=60
func listedLimits(field, policyList string) []limitText {
	if field == "" {
		return nil
	}
	if parts := params(splitList(field, ',')); parts.get("limit") != "" {
		return []limitText{{
			limitName: limitName{format: gatewayFormat, resource: ledger.Requests},
			limit:     parts.get("limit"),
			remaining: parts.get("remaining"),
			reset:     parts.get("reset"),
		}}
	}

	var limits []limitText
	policies := parseItems(policyList)
	for _, state := range parseItems(field) {
		i := slices.IndexFunc(policies, func(policy listItem) bool { return policy.value == state.value })
		if i < 0 {
			continue // Only the policy says how large the limit is.
		}
		policy := policies[i]
		resource := cmp.Or(policy.get("qu"), ledger.Requests)
		if !isRequestsOrTokens(resource) {
			continue // We count neither bytes nor connections.
		}
		limits = append(limits, limitText{
			limitName: limitName{format: gatewayFormat, resource: resource},
			limit:     policy.get("q"),
			remaining: cmp.Or(state.get("r"), state.get("a")),
			reset:     cmp.Or(state.get("t"), state.get("w")),
			period:    policy.get("w"),
		})
	}
	return limits
}

// splitQuota reads a limit such as "60, 60;w=60, 1000;w=3600". The first number is the
// quota in force, and its window is in the policy of that size, here or among policies.
func splitQuota(value, policies string) (limit, period string) {
	items := parseItems(value + "," + policies)
	limit = items[0].value
	for _, item := range items {
		if item.value == limit {
			period = cmp.Or(period, item.get("w"))
		}
	}
	return limit, period
}

// A listItem is one member of a list such as `"a";k=1, b`.
type listItem struct {
	value string // without its quotes
	params
}

// params are texts of the form key=value.
type params []string

// get returns the value of key without its quotes, or "" if there is none.
func (p params) get(key string) string {
	for _, param := range p {
		if k, value, _ := strings.Cut(param, "="); k == key {
			return unquote(value)
		}
	}
	return ""
}

// parseItems returns at least one item.
func parseItems(list string) []listItem {
	var items []listItem
	for _, text := range splitList(list, ',') {
		parts := splitList(text, ';')
		items = append(items, listItem{value: unquote(parts[0]), params: parts[1:]})
	}
	return items
}

// joinList returns the whole of a list that may span several lines of a header.
func joinList(lines []string) string { return strings.TrimSpace(strings.Join(lines, ",")) }

// splitList cuts text at each separator that is outside quotes. It returns from one to maxLimits parts.
func splitList(text string, separator byte) []string {
	var (
		parts  []string
		start  int
		quoted bool
	)
	for i := 0; i < len(text) && len(parts) < maxLimits-1; i++ {
		switch c := text[i]; {
		case c == '"':
			quoted = !quoted
		case c == '\\' && quoted:
			i++
		case c == separator && !quoted:
			parts = append(parts, strings.TrimSpace(text[start:i]))
			start = i + 1
		}
	}
	return append(parts, strings.TrimSpace(text[start:]))
}

func unquote(text string) string { return strings.Trim(text, `"`) }
