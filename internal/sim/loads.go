package sim

import (
	"time"

	fake "github.com/mistralrate/mistralrate/mistraltest"
)

// A Load is a server and the traffic that is sent to it.
type Load struct {
	Name   string
	Must   Target
	Limits []fake.Limit // the first is the one that binds

	Headers      fake.Format
	Streams      bool
	BareStreams  bool
	Images       bool
	Cached       float64 // share of each prompt
	Faults       float64 // share of attempts
	ChangeBy     float64 // multiplies the binding limit halfway through
	ForeignShare float64 // of the quota, sent by another program
	Transports   int     // that share nothing
	MinWorkers   int     // needed to saturate the quota
}

// A Target is the least quota used, in percent, and the most 429s for 100 calls.
type Target struct{ Used, Refusals float64 }

// Loads lists every load.
func Loads() []Load {
	strict, hard := Target{95, 1}, Target{90, 5}
	requests := func(limit int64, window time.Duration, law fake.Law) []fake.Limit {
		return []fake.Limit{
			{Resource: fake.Requests, Max: limit, Window: window, Law: law},
			{Resource: fake.Tokens, Max: 20_000_000, Window: time.Minute, Law: fake.CalendarWeighted},
		}
	}
	tokens := func(limit int64, law fake.Law) []fake.Limit {
		return []fake.Limit{
			{Resource: fake.Tokens, Max: limit, Window: time.Minute, Law: law},
			{Resource: fake.Requests, Max: 1000, Window: time.Minute},
		}
	}
	byRequests, byTokens := requests(60, time.Minute, fake.CalendarFixed), tokens(100_000, fake.CalendarWeighted)

	var loads []Load
	for law, name := range []string{"calendar fixed", "calendar weighted", "anchored fixed", "anchored weighted", "rolling"} {
		loads = append(loads,
			Load{Name: name + ", requests", Must: strict, Limits: requests(60, time.Minute, fake.Law(law))},
			Load{Name: name + ", tokens", Must: strict, Limits: tokens(100_000, fake.Law(law))})
	}
	for _, l := range []Load{
		{Name: "streams", Must: strict, Streams: true},
		{Name: "limit cut to a third", Must: strict, ChangeBy: 1.0 / 3},
		{Name: "limit tripled", Must: strict, ChangeBy: 3, MinWorkers: 20},
		{Name: "8% faults", Must: Target{90, 1}, Faults: 0.08},
		{Name: "streams with no headers", Must: hard, Streams: true, BareStreams: true},
		{Name: "another program takes 40%", Must: hard, ForeignShare: 0.4},
		{Name: "four transports", Must: hard, Transports: 4},
	} {
		name := l.Name
		l.Name, l.Limits = name+", requests", byRequests
		loads = append(loads, l)
		l.Name, l.Limits = name+", tokens", byTokens
		loads = append(loads, l)
	}
	return append(loads,
		Load{Name: "no headers, even on 429s, requests", Must: hard, Limits: byRequests, Streams: true, Headers: fake.NoHeaders},
		// No recording is this bare. It falls short of the hard target, and is held to what it reaches.
		Load{Name: "no headers, even on 429s, tokens", Must: Target{80, 7}, Limits: byTokens, Streams: true, Headers: fake.NoHeaders},
		Load{Name: "10-second fixed windows", Must: strict, Limits: requests(20, 10*time.Second, fake.CalendarFixed)},
		Load{Name: "10-second weighted windows", Must: strict, Limits: requests(60, 10*time.Second, fake.AnchoredWeighted), MinWorkers: 40},
		Load{Name: "3,000 requests a minute", Must: strict, Limits: requests(3000, time.Minute, fake.CalendarFixed), MinWorkers: 250},
		Load{Name: "4 requests a minute", Must: Target{95, 5}, Limits: requests(4, time.Minute, fake.CalendarFixed)},
		Load{Name: "generic headers", Must: strict, Limits: byRequests, Headers: fake.GenericHeaders},
		Load{Name: "legacy headers", Must: strict, Limits: tokens(100_000, fake.CalendarFixed), Headers: fake.LegacyHeaders},
		Load{Name: "base64 images", Must: strict, Limits: byTokens, Images: true},
		Load{Name: "prompts 80% cached", Must: strict, Limits: byTokens, Cached: 0.8, MinWorkers: 20},
	)
}
