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
	if isHalfWritten(text) {
		return nil
	}
	var r result
	if err := json.Unmarshal(text, &r); err != nil || !r.isWhole() {
		return errors.New("is not a result of this program: give -out another name")
	}
	failed := r.Error != ""
	if !r.belongsTo(jobs) {
		if failed { // Its line may have been mended.
			return nil
		}
		return fmt.Errorf("answers another request than line %d of the input, so the input, -model or -fake is not the same as before: give -out another name", r.Line)
	}
	if !f.answered(r.Line) {
		f.results[r.Line] = place{offset: f.size + int64(bytes.Index(line, text)), length: int64(len(text)), failed: failed}
	}
	return nil
}

// isHalfWritten reports whether text is blank, or the start of a result.
func isHalfWritten(text []byte) bool {
	n := min(len(text), len(resultStart))
	return string(text[:n]) == resultStart[:n] && !json.Valid(text)
}

// isWhole reports whether r has all that this program writes in a result.
func (r *result) isWhole() bool {
	namesInput := r.Line != 0 && (r.Digest != "" || r.Prompt != "")
	hasOutcome := r.Answer != nil || r.Response != nil || r.Error != ""
	return namesInput && hasOutcome
}

// belongsTo reports whether r is for the request that its line of the input has now.
func (r *result) belongsTo(jobs []job) bool {
	i, found := slices.BinarySearchFunc(jobs, r.Line, func(j job, line int) int { return j.Line - line })
	if !found {
		return false
	}
	if r.Digest == "" { // The first release wrote none.
		return r.Prompt == jobs[i].Prompt
	}
	return r.Digest == jobs[i].Digest
}

func (f *outFile) answered(line int) bool {
	p, ok := f.results[line]
	return ok && !p.failed
}

// Write appends one result, with its line end.
func (f *outFile) Write(line []byte) (int, error) {
	n, err := f.file.Write(line)
	if err == nil {
		inputLine := int(gjson.GetBytes(line, "line").Int())
		f.results[inputLine] = place{offset: f.size, length: int64(n - 1), failed: gjson.GetBytes(line, "error").Exists()}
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
