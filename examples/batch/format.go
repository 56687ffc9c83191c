package main

import (
	"errors"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
)

const (
	jsonAtStart  = `\A[\s\[]*\{\s*["']`
	lineWithID   = `(?m)^\s*\{.*"custom_id"\s*:`
	lineWithBody = `(?m)^\s*\{.*"body"\s*:\s*\{.*"(messages|input|prompt|document)"\s*:`
)

var (
	// Any line of a batch file will do, since the first may be damaged.
	looksLikeJSON = regexp.MustCompile(jsonAtStart + "|" + lineWithID + "|" + lineWithBody)
	// A few words, which do not end as a sentence does.
	columnName = regexp.MustCompile(`^([\pL_#]\S*( \S+){0,2} ?[\pL\pN)]|[\pL#]?)$`)
)

// formatOf goes by the flags, then the input's name, then its text.
func formatOf(text string, o options) (string, error) {
	ext := strings.ToLower(filepath.Ext(o.input))
	switch {
	case o.format != "":
		return o.format, nil
	case o.column != "", ext == ".csv", ext == ".tsv":
		return "csv", nil
	case ext == ".jsonl", ext == ".ndjson", ext == ".json", looksLikeJSON.MatchString(text):
		return "jsonl", nil
	case looksLikeTable(text): // a guess, on which nothing is spent
		return "", errors.New("it looks like CSV: name the column of the prompts in -column, or give -format text if each line is a prompt")
	}
	return "text", nil
}

// looksLikeTable reports whether text has a column of prompts or a cell of several
// lines, or begins with two rows of one width of which the first is names, not prose.
func looksLikeTable(text string) bool {
	if _, header := findHeader(text, defaultColumn); header != nil && areNames(header) {
		return true
	}
	for _, separator := range separators {
		r := newReader(text, separator)
		r.TrimLeadingSpace = false // prose has a space after a comma
		first, _ := r.Read()
		second, _ := r.Read()
		hasHeader := len(first) > 1 && len(first) == len(second) && areNames(first)
		if hasHeader || hasLongCell(text, separator) {
			return true
		}
	}
	return false
}

// hasLongCell reports whether a cell in quotes spans lines, in as much of text as is CSV.
func hasLongCell(text string, separator rune) bool {
	r := newReader(text, separator)
	for {
		row, err := r.Read()
		if err != nil {
			return false
		}
		if slices.ContainsFunc(row, func(cell string) bool { return strings.Contains(cell, "\n") }) {
			return true
		}
	}
}

func areNames(cells []string) bool {
	return !slices.ContainsFunc(cells, func(cell string) bool { return !columnName.MatchString(cell) })
}
