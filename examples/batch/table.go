package main

import (
	"cmp"
	"encoding/csv"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"slices"
	"strings"
)

const (
	defaultColumn = "prompt"
	separators    = ",;\t|"
	noSeparator   = '\x1F' // for a table of one column, whose commas are text
	maxTitleRows  = 10
)

// parseTable reads the prompts in one column of a CSV file.
func parseTable(text, column string) ([]job, error) {
	column = cmp.Or(column, defaultColumn)
	rows, header := findHeader(text, column)
	if header == nil {
		first, _, _ := strings.Cut(strings.TrimSpace(text), "\n")
		return nil, fmt.Errorf("no column is named %q in the header, %.200q: name the one with the prompts in -column", column, first)
	}
	at := indexOf(header, column)
	idAt := indexOf(header, "custom_id")
	if indexOf(header[at+1:], column) >= 0 {
		return nil, fmt.Errorf("two columns are named %q", column)
	}

	var jobs []job
	for {
		row, err := rows.Read()
		if errors.Is(err, io.EOF) {
			return jobs, nil
		}
		if err != nil {
			return nil, fmt.Errorf(`%w: put the whole cell in quotes, and write "" for a quote in it`, err)
		}
		line, _ := rows.FieldPos(0)
		switch {
		case trim(row) == 0 || slices.Equal(row, header): // files that were joined repeat it
			continue
		case len(row) > len(header):
			return nil, fmt.Errorf("line %d has %d cells and the header %d: put a cell that holds %q in quotes", line, len(row), len(header), rows.Comma)
		case at >= len(row) || row[at] == "":
			return nil, fmt.Errorf("line %d has nothing in the column %q", line, column)
		}
		j := job{Line: line, Prompt: row[at]}
		if idAt >= 0 && idAt < len(row) {
			j.ID, _ = json.Marshal(row[idAt]) // a string always marshals
		}
		jobs = append(jobs, j)
	}
}

// findHeader returns the row that names column, split by the separator that
// gives the most cells, and a reader of the rows after it.
func findHeader(text, column string) (rows *csv.Reader, header []string) {
	for _, separator := range string(noSeparator) + separators {
		r := newReader(text, separator)
		for titles := range maxTitleRows {
			row, err := r.Read()
			filled := trim(row)
			if err == nil && indexOf(row, column) >= 0 {
				// In a table of one column, a title cannot be told from a prompt.
				if len(row) > len(header) && (len(row) > 1 || titles == 0) {
					rows = r
					header = row
				}
				break
			}
			if filled > 1 { // more than a title
				break
			}
		}
	}
	return rows, header
}

func newReader(text string, separator rune) *csv.Reader {
	r := csv.NewReader(strings.NewReader(text))
	r.Comma = separator
	r.FieldsPerRecord = -1 // Rows may differ in length.
	r.TrimLeadingSpace = separator != '\t'
	return r
}

// trim drops the space around each cell, and counts those that hold something.
func trim(row []string) (filled int) {
	for i := range row {
		row[i] = strings.TrimSpace(row[i])
		if row[i] != "" {
			filled++
		}
	}
	return filled
}

// indexOf takes "Custom ID" for custom_id.
func indexOf(header []string, column string) int {
	return slices.IndexFunc(header, func(name string) bool { return strings.EqualFold(wordBreaks.Replace(name), wordBreaks.Replace(column)) })
}

var wordBreaks = strings.NewReplacer(" ", "", "\u00A0", "", "_", "", "-", "")
