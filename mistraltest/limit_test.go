package mistraltest

import (
	"net/http"
	"strconv"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/mistralrate/mistralrate/internal/recorded"
)

var laws = []Law{CalendarFixed, CalendarWeighted, AnchoredFixed, AnchoredWeighted, Rolling}

func TestLaws(t *testing.T) {
	first := time.Date(2026, 8, 1, 0, 0, 30, 0, time.UTC)
	for law, want := range map[Law][]int64{ // at 0:50, 1:15, 1:45 and 2:45
		CalendarFixed: {60, 0, 0, 0}, CalendarWeighted: {60, 45, 15, 0},
		AnchoredFixed: {60, 60, 0, 0}, AnchoredWeighted: {60, 60, 45, 0}, Rolling: {60, 60, 20, 0},
	} {
		var c counter
		l := Limit{Window: time.Minute, Law: law}
		c.add(first, l, 40)
		c.add(first.Add(20*time.Second), l, 20)
		for i, after := range []time.Duration{20, 45, 75, 135} {
			assert.Equal(t, want[i], c.used(first.Add(after*time.Second), l), "law %d after %d s", law, after)
		}
	}
}

// misses replays a recorded run under law, and counts the readings that it gets wrong.
func misses(rows []recorded.Exchange, resource Resource, law Law) (missed int) {
	var c counter
	l := Limit{Resource: resource, Window: time.Minute, Law: law}
	for i, row := range rows {
		number := func(name string) int64 {
			n, _ := strconv.ParseInt(row.Headers["x-ratelimit-"+name], 10, 64)
			return n
		}
		limit := number("limit-" + string(resource) + "-minute")
		used := limit - number("remaining-"+string(resource)+"-minute")
		var amount, tolerance int64 = 1, 1
		counted, _ := time.Parse(time.RFC3339, row.Date)
		read, _ := http.ParseTime(row.Headers["date"]) // on completion, but only to the second
		if read.Before(counted) {
			read = counted
		}
		if resource == Tokens {
			counted = read
			amount = number("tokens-query-cost")
			tolerance = 10 + used/20
		}
		if i == 0 {
			amount = used // with the traffic before the recording
		}
		if row.Status == 200 {
			c.add(counted, l, amount)
		}
		if off := used - c.used(read, l); limit > 0 && (off > tolerance || -off > tolerance) {
			missed++
			c.add(read, l, off) // unrecorded traffic, or the wrong law: go on from the truth
		}
	}
	return missed
}

func TestTheLawOfEachRecordedRunFitsItBest(t *testing.T) {
	runs := map[string][]recorded.Exchange{}
	for _, row := range recorded.Rows[recorded.Exchange](t, "sequences.jsonl") {
		runs[row.Run] = append(runs[row.Run], row)
	}
	for _, c := range []struct {
		run      string
		resource Resource
		law      Law
		most     int // the gaps in the recording
	}{
		{"2025-08-burst-to-429", Requests, AnchoredWeighted, 0},
		{"2025-08-burst-to-429", Tokens, AnchoredFixed, 0},
		{"2026-06-anchored-weighted", Requests, AnchoredWeighted, 0},
		{"2026-06-anchored-weighted", Tokens, AnchoredWeighted, 2},
		{"2026-07-calendar-fixed", Requests, CalendarFixed, 1},
		{"2026-08-calendar-weighted", Requests, CalendarFixed, 0},
		{"2026-08-calendar-weighted", Tokens, CalendarWeighted, 2},
	} {
		require.NotEmpty(t, runs[c.run])
		got := misses(runs[c.run], c.resource, c.law)
		assert.LessOrEqual(t, got, c.most, "%+v", c)
		for _, other := range laws {
			assert.LessOrEqual(t, got, misses(runs[c.run], c.resource, other), "%+v against law %d", c, other)
		}
	}
}
