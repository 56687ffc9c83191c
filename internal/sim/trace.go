package sim

import (
	"encoding/csv"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"time"
)

// traceLength is how much of a trace is replayed.
const traceLength = 30 * time.Minute

// An arrival is a row of a trace.
type arrival struct {
	at                 time.Duration
	prompt, completion int64
	blocks             []uint64 // name the prompt's blocks of blockSize tokens, if the trace does
}

const blockSize = 512

func readTrace(path string) ([]arrival, error) {
	file, err := os.Open(path)
	if err != nil {
		return nil, err
	}
	defer func() { _ = file.Close() }()
	parse := parseMooncake
	if filepath.Ext(path) == ".csv" {
		parse = parseAzure
	}
	trace, err := parse(file)
	if err != nil {
		return nil, fmt.Errorf("%s: %w", path, err)
	}
	trace = slices.DeleteFunc(trace, func(a arrival) bool { return a.at >= traceLength })
	if len(trace) == 0 {
		return nil, fmt.Errorf("%s has no calls", path)
	}
	return trace, nil
}

func parseAzure(file io.Reader) (trace []arrival, err error) {
	reader := csv.NewReader(file)
	reader.FieldsPerRecord = 3
	rows, err := reader.ReadAll()
	if err != nil || len(rows) == 0 {
		return nil, err
	}
	var start time.Time
	for i, row := range rows[1:] {
		at, atErr := time.Parse(time.DateTime, row[0])
		prompt, promptErr := strconv.ParseInt(row[1], 10, 64)
		completion, completionErr := strconv.ParseInt(row[2], 10, 64)
		if err := errors.Join(atErr, promptErr, completionErr); err != nil {
			return nil, fmt.Errorf("line %d: %w", i+2, err)
		}
		if i == 0 {
			start = at
		}
		trace = append(trace, arrival{at: at.Sub(start), prompt: prompt, completion: completion})
	}
	return trace, nil
}

func parseMooncake(file io.Reader) (trace []arrival, err error) {
	for decoder := json.NewDecoder(file); decoder.More(); {
		var row struct {
			Millisecond int64    `json:"timestamp"`
			Prompt      int64    `json:"input_length"`
			Completion  int64    `json:"output_length"`
			Blocks      []uint64 `json:"hash_ids"`
		}
		if err := decoder.Decode(&row); err != nil {
			return nil, fmt.Errorf("row %d: %w", len(trace)+1, err)
		}
		at := time.Duration(row.Millisecond) * time.Millisecond
		trace = append(trace, arrival{at: at, prompt: row.Prompt, completion: row.Completion, blocks: row.Blocks})
	}
	return trace, nil
}
