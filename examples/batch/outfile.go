package main

import (
	"bufio"
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"maps"
	"os"
	"slices"

	"github.com/tidwall/gjson"
)

const (
	resultStart = `{"line":`
	maxResult   = 1 << 30
)

// An outFile is the file of -out. Results are only appended to it, so a kill
// spoils one line at most, and Close puts them in order.
type outFile struct {
	file    *os.File
	size    int64
	results map[int]place // the latest for each line of the input
}

type place struct {
	offset, length int64
	failed         bool
}

// openOutFile changes nothing in a file that holds anything but results of jobs.
func openOutFile(path string, jobs []job) (*outFile, error) {
	file, err := os.OpenFile(path, os.O_RDWR|os.O_CREATE|os.O_APPEND, 0o666)
	if err != nil {
		return nil, err
	}
	f := &outFile{file: file, results: map[int]place{}}
	if err := f.load(jobs); err != nil {
		_ = file.Close()
		return nil, fmt.Errorf("%s is left as it is: %w", path, err)
	}
	return f, nil
}

func (f *outFile) load(jobs []job) error {
	scanner := bufio.NewScanner(f.file)
	scanner.Buffer(nil, maxResult)
	scanner.Split(func(data []byte, atEOF bool) (int, []byte, error) { // lines with their ends
		n, _, err := bufio.ScanLines(data, atEOF)
		if n == 0 {
			return 0, nil, err
		}
		return n, data[:n], err
	})
	ended := true
	for n := 1; scanner.Scan(); n++ {
		line := scanner.Bytes()
		if err := f.adopt(line, jobs); err != nil {
			return fmt.Errorf("its line %d %w", n, err)
		}
		f.size += int64(len(line))
		ended = line[len(line)-1] == '\n'
	}
	if err := scanner.Err(); err != nil || ended {
		return err
	}
	f.size++
	_, err := f.file.WriteString("\n")
	return err
}

// adopt notes the line at f.size, if it is a result that still holds.
func (f *outFile) adopt(line []byte, jobs []job) error {
	if bytes.HasPrefix(line, []byte{0xFF, 0xFE}) { // as Windows PowerShell saves standard output
		return errors.New("is in UTF-16: save the file as UTF-8")
	}
	text := bytes.Trim(line, "\uFEFF \t\r\n")
	n := min(len(text), len(resultStart))
	if string(text[:n]) == resultStart[:n] && !json.Valid(text) {
		return nil // blank, or half written
	}
	var r result
	if json.Unmarshal(text, &r) != nil || r.Line == 0 || r.Digest+r.Prompt == "" || r.Answer == nil && r.Response == nil && r.Error == "" {
		return errors.New("is not a result of this program: give -out another name")
	}
	i, found := slices.BinarySearchFunc(jobs, r.Line, func(j job, line int) int { return j.Line - line })
	// The first release wrote no digest.
	same := found && (r.Digest == jobs[i].Digest || r.Digest == "" && r.Prompt == jobs[i].Prompt)
	switch {
	case same && !f.answered(r.Line):
		f.results[r.Line] = place{f.size + int64(bytes.Index(line, text)), int64(len(text)), r.Error != ""}
	case !same && r.Error == "": // a line that failed may be mended
		return fmt.Errorf("answers another request than line %d of the input, so the input, -model or -fake is not the same as before: give -out another name", r.Line)
	}
	return nil
}

func (f *outFile) answered(line int) bool {
	p, ok := f.results[line]
	return ok && !p.failed
}

// Write appends one result, with its line end.
func (f *outFile) Write(line []byte) (int, error) {
	n, err := f.file.Write(line)
	if err == nil {
		f.results[int(gjson.GetBytes(line, "line").Int())] = place{f.size, int64(n - 1), gjson.GetBytes(line, "error").Exists()}
	}
	f.size += int64(n)
	return n, err
}

// Close replaces the file, in one step, by one result for each input, in order.
func (f *outFile) Close() error {
	tidy := f.file.Name() + ".batch-new"
	if err := errors.Join(f.copyInOrder(tidy), f.file.Close()); err != nil {
		_ = os.Remove(tidy)
		return fmt.Errorf("%s keeps its results, but not in order: %w", f.file.Name(), err)
	}
	return os.Rename(tidy, f.file.Name())
}

func (f *outFile) copyInOrder(path string) error {
	info, err := f.file.Stat()
	if err != nil {
		return err
	}
	file, err := os.OpenFile(path, os.O_WRONLY|os.O_CREATE|os.O_TRUNC, info.Mode())
	if err != nil {
		return err
	}
	w := bufio.NewWriter(file)
	for _, line := range slices.Sorted(maps.Keys(f.results)) {
		p := f.results[line]
		if _, err := io.CopyN(w, io.NewSectionReader(f.file, p.offset, p.length), p.length); err != nil {
			return errors.Join(err, file.Close())
		}
		_ = w.WriteByte('\n') // Flush reports it
	}
	return errors.Join(w.Flush(), file.Sync(), file.Close())
}
