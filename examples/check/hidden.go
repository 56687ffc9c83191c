package main

import (
	"math"
	"slices"
)

// A hiddenKind is what a probe has shown of a limit that no header names.
type hiddenKind int

const (
	untested hiddenKind = iota
	noHiddenLimit
	unsteady // 429s came, but not at the same size twice
	perSecond
	inFlight
	eitherKind
)

// A hiddenLimit is the finding of a probe.
type hiddenLimit struct {
	kind hiddenKind
	size int // how many calls at once were served
}

func (h hiddenLimit) found() bool {
	return h.kind == perSecond || h.kind == inFlight || h.kind == eitherKind
}

func (p probe) finding() hiddenLimit {
	size := len(filter(p.AtOnce, probeCall.served))
	refused := slices.ContainsFunc(p.AtOnce, probeCall.bare)
	switch {
	case refused && size > 0:
		return hiddenLimit{kind: p.kindOfLimit(size), size: size}
	case size >= 2:
		return hiddenLimit{kind: noHiddenLimit, size: size}
	}
	return hiddenLimit{kind: untested}
}

// kindOfLimit says what the second experiment shows of a limit of that size.
func (p probe) kindOfLimit(size int) hiddenKind {
	followUp := slices.SortedStableFunc(slices.Values(slices.Concat(p.BackToBack, p.Overlapping)), bySent)
	if len(followUp) >= size && slices.ContainsFunc(followUp[:size], probeCall.bare) {
		return unsteady // A limit would have let that many through again.
	}
	if slices.ContainsFunc(p.BackToBack, probeCall.bare) {
		return perSecond // No more than size calls were ever in flight.
	}
	if served := filter(p.BackToBack, probeCall.served); len(served) > size*secondsTouched(served) {
		return inFlight // Some second had more than size calls.
	}
	if len(p.Overlapping) != size+1 {
		return eitherKind
	}
	early := p.Overlapping[:size]
	late := p.Overlapping[size]
	if late.Bare {
		return inFlight // It had its second to itself.
	}
	if late.served() && outlast(early, late.Sent) {
		return perSecond // More than size calls were in flight.
	}
	return eitherKind
}

func bySent(a, b probeCall) int { return a.Sent.Compare(b.Sent) }

// secondsTouched is the most of the server's seconds in which calls can have arrived.
func secondsTouched(calls []probeCall) int {
	if len(calls) == 0 {
		return 0
	}
	span := slices.MaxFunc(calls, bySent).Sent.Sub(slices.MinFunc(calls, bySent).Sent)
	return int(math.Ceil(span.Seconds())) + 1
}

// printProbe adds the part of the report about limits that no header shows.
func (f *findings) printProbe(p probe) {
	f.printf("\nlimits that no header shows: ")
	const advice = "  The transport learns it from 429s. To spare those, set %s in WithLimits.\n"
	switch h := p.finding(); h.kind {
	case untested:
		f.printf("not tested, since too few calls could be sent or served\n")
	case noHiddenLimit:
		f.printf("none, up to %d calls in flight and %[1]d in a second\n", h.size)
	case unsteady:
		f.printf("unclear, since 429s came at no steady number of calls\n")
		f.doubts = append(f.doubts, "Some 429s named no limit, and none was found that explains them.")
	case perSecond:
		f.printf("requests per second, about %d\n", h.size)
		f.printf(advice, "RequestsPerSecond")
	case inFlight:
		f.printf("calls in flight, about %d\n", h.size)
		f.printf(advice, "MaxConcurrent")
	case eitherKind:
		f.printf("requests per second or calls in flight, about %d; the run could not tell which\n", h.size)
	}
	calls := p.calls()
	if len(calls) == 0 {
		return
	}
	var tokens int64
	for _, c := range calls {
		tokens += c.Tokens
	}
	f.printf("  %d more sent, %d served, %d got a 429 that named no limit, %d tokens\n",
		len(calls), len(filter(calls, probeCall.served)), len(filter(calls, probeCall.bare)), tokens)
}
