package main

import (
	"errors"
	"fmt"
	"io"
	"iter"
	"strings"

	"github.com/tidwall/gjson"
)

var errNoPrompt = errors.New("it holds no prompt")

// readJobs checks the whole input, so that a bad one costs nothing.
func readJobs(in io.Reader, o options) ([]job, error) {
	text, err := readText(in, o.codePage)
	if err != nil {
		return nil, err
	}
	if strings.TrimSpace(text) == "" {
		return nil, errNoPrompt
	}
	format, err := formatOf(text, o)
	if err != nil {
		return nil, err
	}
	var jobs []job
	switch format {
	case "text":
		for n, line := range lines(text) {
			jobs = append(jobs, job{Line: n, Prompt: line})
		}
	case "csv":
		jobs, err = parseTable(text, o.column)
	case "jsonl":
		jobs, err = parseBatchFile(text, o)
	default:
		return nil, fmt.Errorf("-format is text, csv or jsonl, not %q", format)
	}
	switch {
	case err != nil && o.format == "":
		return nil, fmt.Errorf("%w (read as %s; if each line is a prompt, give -format text)", err, format)
	case err != nil:
		return nil, err
	case len(jobs) == 0:
		return nil, errNoPrompt
	case o.endpoint != "" && format != "jsonl":
		return nil, errors.New("it holds prompts, which are chats: -endpoint is for batch files")
	}
	for i := range jobs {
		jobs[i].complete(o)
	}
	return jobs, checkIDs(jobs)
}

// lines yields the lines that are not blank, trimmed, with their numbers.
func lines(text string) iter.Seq2[int, string] {
	return func(yield func(int, string) bool) {
		n := 0
		for line := range strings.Lines(text) {
			n++
			line = strings.TrimSpace(line)
			if line != "" && !yield(n, line) {
				return
			}
		}
	}
}

func checkIDs(jobs []job) error {
	firstLine := map[string]int{}
	for _, j := range jobs {
		id := gjson.ParseBytes(j.ID).String() // so that 7 repeats "7"
		if first, seen := firstLine[id]; seen && id != "" {
			return fmt.Errorf("line %d: the custom_id %s is on line %d too", j.Line, j.ID, first)
		}
		firstLine[id] = j.Line
	}
	return nil
}
