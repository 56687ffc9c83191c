package main

import (
	"errors"
	"fmt"
	"io"
	"maps"
	"math"
	"net/http"
	"slices"
	"strings"
	"time"
	"unicode"
)

const (
	// A shorter run may not see a minute end, whenever that minute began.
	shortestRun = 70 * time.Second
	// Under a tight limit, the transport may need this many 429s to learn the law.
	excused429s = 2
)

var errNotGood = errors.New("the verdict is not good")

// findings are the text of a report, and the reasons for its verdict.
type findings struct {
	text   strings.Builder
	faults []string // Any of these makes the verdict bad.
	doubts []string // Any of these makes it unsure.
}

func (f *findings) printf(format string, args ...any) { _, _ = fmt.Fprintf(&f.text, format, args...) }

// report prints what r shows, and returns errNotGood unless the verdict is good.
func report(out io.Writer, r record) error {
	var f findings
	served := filter(r.Calls, call.served)
	f.judgeCalls(r, served)
	if len(served) > 0 {
		f.judgeLimits(r.Calls)
		f.printProbe(r.Probe)
	}
	if unused := unusedHeaders(served); len(unused) > 0 {
		f.printf("\nHeaders that were not understood: %q\n", unused)
		f.doubts = append(f.doubts, "The server may have a limit that the transport does not follow.")
	}

	verdict, good := f.verdict(len(served))
	f.printf("\nVerdict: %s\n", verdict)
	for _, reason := range slices.Concat(f.faults, f.doubts) {
		f.printf("- %s\n", reason)
	}
	_, err := io.WriteString(out, strings.Map(printable, f.text.String()))
	if !good {
		return errors.Join(err, errNotGood)
	}
	return err
}

func (f *findings) verdict(served int) (text string, good bool) {
	switch {
	case len(f.faults) > 0:
		return "bad. Please report it, with the file that -out saves.", false
	case served == 0:
		return "unsure. Check the key, the model and the URL.", false
	case len(f.doubts) > 0:
		return "unsure. If a second run says the same, please report it, with the file that -out saves.", false
	}
	return "good. The transport understands this server's limits.", true
}

// printable keeps a file's control characters from the terminal.
func printable(r rune) rune {
	if r != '\n' && !unicode.IsPrint(r) {
		return unicode.ReplacementChar
	}
	return r
}

func (f *findings) judgeCalls(r record, served []call) {
	var tokens int64
	for _, c := range r.Calls {
		tokens += c.Usage.Total
	}
	limited := filter(r.Calls, func(c call) bool { return c.Status == http.StatusTooManyRequests })
	f.printf("%q: %d sent, %d served, %d got a 429, %d tokens\n", r.Model, len(r.Calls), len(served), len(limited), tokens)

	const tooShort = "Calls were not served for long enough to judge a minute's window."
	if len(served) == 0 {
		doubt := tooShort
		if last := len(r.Calls) - 1; last >= 0 && r.Calls[last].Status != 0 {
			doubt = fmt.Sprintf("No call was served. The last got a %d.", r.Calls[last].Status)
		}
		f.doubts = append(f.doubts, doubt)
		return
	}
	if served[len(served)-1].Sent.Sub(served[0].Sent) < shortestRun {
		f.doubts = append(f.doubts, tooShort)
	}
	unexplained := len(limited)
	if r.Probe.finding().found() { // That limit explains the burst's 429s that name none.
		unexplained -= len(filter(r.Calls[:min(burst, len(r.Calls))], call.namesNoLimit))
	}
	if unexplained > excused429s {
		f.doubts = append(f.doubts, "Several calls got a 429. The server was busy, or the transport was slow to learn a limit.")
	}
}

func (f *findings) judgeLimits(calls []call) {
	limits := limitsIn(calls)
	if len(limits) == 0 {
		f.faults = append(f.faults, "The transport learnt no limit from the headers.")
		return
	}
	judged := false
	for _, name := range slices.Sorted(maps.Keys(limits)) {
		l := limits[name]
		f.printf("\n%s: %.0f\n", name, l.Limit)
		if l.window == 0 {
			f.printf("  window:      not judged, since it is long, unnamed or counts something else\n")
			continue
		}
		judged = true
		f.judgeLimit(name, l, calls)
	}
	if !judged {
		f.doubts = append(f.doubts, "No window could be judged.")
	}
}

func (f *findings) judgeLimit(name string, l *limit, calls []call) {
	var fits []string
	for _, w := range laws {
		if w.explains(l, calls) {
			fits = append(fits, w.name)
		}
	}
	first := l.readings[0]
	switch {
	case len(fits) > 0:
		f.printf("  window:      %s\n", strings.Join(fits, "\n            or "))
	case first.call == 0 && first.used > l.cost(calls[0]):
		f.printf("  window:      not judged, since %.0f were used at the first call\n", first.used)
		f.doubts = append(f.doubts, "Something else had used "+name+". Leave the model idle for two minutes first.")
		return
	default:
		f.printf("  window:      follows no known law\n")
		f.faults = append(f.faults, "The count of "+name+" follows no known law, unless something else used the model meanwhile.")
	}
	if len(l.misses) > 0 {
		f.judgePredictions(name, l)
	}
}

func (f *findings) judgePredictions(name string, l *limit) {
	var sum float64
	hopeful := 0
	for _, miss := range l.misses {
		sum += math.Abs(miss)
		if miss > l.oneCall {
			hopeful++
		}
	}
	f.printf("  predictions: off by %.1f on average; at worst %.0f too hopeful and %.0f too cautious\n",
		sum/float64(len(l.misses)), max(0, slices.Max(l.misses)), max(0, -slices.Min(l.misses)))
	// The transport cannot know a law before a window has ended, so a few misses are normal.
	if hopeful > max(2, len(l.misses)/3) {
		f.doubts = append(f.doubts, "The transport often expected more "+name+" than were left.")
	}
}
