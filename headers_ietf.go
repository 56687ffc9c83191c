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
func (r *limitHeaders) listedLimits() (limits []limitText) {
	if r.state == "" {
		return nil
	}
	name, states, policies := limitName{gatewayFormat, ledger.Requests, 0}, splitList(r.state, ','), parseItems(r.policies)
	if limit := param(states, "limit"); limit != "" {
		return []limitText{{name, limit, param(states, "remaining"), param(states, "reset"), ""}}
	}
	for _, state := range parseItems(r.state) {
		i := slices.IndexFunc(policies, func(policy []string) bool { return unquote(policy[0]) == unquote(state[0]) })
		if i < 0 {
			continue
		}
		name.resource = cmp.Or(param(policies[i], "qu"), ledger.Requests)
		if name.resource == ledger.Requests || name.resource == ledger.Tokens { // we count neither bytes nor connections
			remaining, reset := cmp.Or(param(state, "r"), param(state, "a")), cmp.Or(param(state, "t"), param(state, "w"))
			limits = append(limits, limitText{name, param(policies[i], "q"), remaining, reset, param(policies[i], "w")})
		}
	}
	return limits
}

// splitQuota reads a limit such as "60, 60;w=60, 1000;w=3600". The first number is the
// quota in force, and its window is in the policy of that size, here or among policies.
func splitQuota(value, policies string) (limit, period string) {
	items := parseItems(value + "," + policies)
	for _, item := range items {
		if item[0] == items[0][0] {
			period = cmp.Or(period, param(item, "w"))
		}
	}
	return items[0][0], period
}

// parseItems splits a list such as "a;k=1, b" into items, each of which is a value and then its parameters.
func parseItems(list string) (items [][]string) {
	for _, item := range splitList(list, ',') {
		items = append(items, splitList(item, ';'))
	}
	return items
}

// splitList cuts text at each separator that is outside quotes. It returns from one to maxLimits parts.
func splitList(text string, separator byte) (parts []string) {
	start, quoted := 0, false
	for i := 0; i < len(text) && len(parts) < maxLimits-1; i++ {
		switch c := text[i]; {
		case c == '"':
			quoted = !quoted
		case c == '\\' && quoted:
			i++
		case c == separator && !quoted:
			parts, start = append(parts, strings.TrimSpace(text[start:i])), i+1
		}
	}
	return append(parts, strings.TrimSpace(text[start:]))
}

// param finds the value of key among parts of the form key=value.
func param(parts []string, key string) string {
	for _, part := range parts {
		if k, value, _ := strings.Cut(part, "="); k == key {
			return unquote(value)
		}
	}
	return ""
}

func unquote(text string) string { return strings.Trim(text, `"`) }
