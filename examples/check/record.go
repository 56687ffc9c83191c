package main

import (
	"encoding/json"
	"fmt"
	"io"
	"maps"
	"net/http"
	"os"
	"regexp"
	"slices"
	"strings"
	"time"

	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/transform"

	"github.com/mistralrate/mistralrate"
)

const (
	recordVersion = 1
	maxHeaders    = 32 // of one answer
	maxValue      = 200
	maxFile       = 1 << 20
	redacted      = "redacted"
)

// A record is all that the report is made from, and all that -out saves.
type record struct {
	Version int    `json:"check_version"`
	Model   string `json:"model"`
	Calls   []call `json:"calls"`
	Probe   probe  `json:"probe,omitzero"`
}

type call struct {
	Sent     time.Time         `json:"sent"`
	Answered time.Time         `json:"answered"` // when the headers came
	Ended    time.Time         `json:"ended"`
	Date     time.Time         `json:"date,omitzero"` // by the server's clock
	Stream   bool              `json:"stream"`
	Status   int               `json:"status"` // zero if no answer came
	Headers  map[string]string `json:"headers"`
	Usage    usage             `json:"usage"`
	// Predicted is what the transport believed just before it saw the headers.
	Predicted []mistralrate.LimitStats `json:"predicted"`
}

func (c call) served() bool { return c.Status == http.StatusOK }

type usage struct {
	Prompt int64 `json:"prompt_tokens"`
	Cached int64 `json:"cached_tokens"`
	Total  int64 `json:"total_tokens"`
}

// A recorder notes each attempt, one at a time.
type recorder struct {
	record
	base      http.RoundTripper
	transport *mistralrate.Transport // the one that sends through the recorder, if any
	key       string
}

func (r *recorder) RoundTrip(req *http.Request) (*http.Response, error) {
	c := call{Sent: now()}
	resp, err := r.base.RoundTrip(req)
	c.Answered = now()
	if err == nil {
		c.Status = resp.StatusCode
		c.Headers = limitHeaders(resp.Header, r.key)
		c.Date, _ = http.ParseTime(resp.Header.Get("Date")) // It stays zero if there is none.
	}
	if r.transport != nil {
		for _, quota := range r.transport.Stats().Quotas {
			c.Predicted = append(c.Predicted, quota.Limits...)
		}
	}
	r.Calls = append(r.Calls, c)
	return resp, err
}

// now returns the time as a file will hold it, so that a replay gives the same report.
func now() time.Time { return time.Now().UTC().Truncate(time.Millisecond) }

var (
	aboutLimits = regexp.MustCompile(`(?i)limit|quota|remaining|retry-after`)
	word        = regexp.MustCompile(`[^\s,;="]+`)
	// harmless matches a number, a duration, a time, or a short word such as a policy's name.
	harmless = regexp.MustCompile(`^(-?\d{1,13}(\.\d+)?|([\d.]{1,9}(ms|s|m|h))+|(\d{4}-\d\d-\d\dT)?\d\d:\d\d:[\d.:+Z-]+|[[:alpha:]]{1,12})$`)
)

// limitHeaders picks the headers that may be about limits. Gateways put keys and ids in some, so only harmless words are kept.
func limitHeaders(h http.Header, key string) map[string]string {
	picked := map[string]string{}
	for _, name := range slices.Sorted(maps.Keys(h)) {
		if !aboutLimits.MatchString(name) || len(picked) == maxHeaders {
			continue
		}
		value := word.ReplaceAllStringFunc(strings.Join(h[name], ", "), func(word string) string {
			if !harmless.MatchString(word) || strings.Contains(word, key) {
				return redacted
			}
			return word
		})
		picked[strings.ReplaceAll(strings.ToLower(name), strings.ToLower(key), redacted)] = fmt.Sprintf("%.*s", maxValue, value)
	}
	return picked
}

func (r record) save(w io.Writer) error {
	encoder := json.NewEncoder(w)
	encoder.SetIndent("", "  ")
	return encoder.Encode(r)
}

func load(path string) (r record, err error) {
	file, err := os.Open(path)
	if err != nil {
		return r, err
	}
	defer func() { _ = file.Close() }()
	// An editor may have added a byte-order mark, or saved the file as UTF-16.
	data, err := io.ReadAll(transform.NewReader(io.LimitReader(file, maxFile), unicode.BOMOverride(transform.Nop)))
	if err == nil {
		err = json.Unmarshal(data, &r)
	}
	switch {
	case err != nil:
		return r, fmt.Errorf("%s is not a whole file from -out: %w", path, err)
	case r.Version != recordVersion:
		return r, fmt.Errorf("%s is not a file from -out of this release: its check_version is not %d", path, recordVersion)
	case r.tooLarge():
		return r, fmt.Errorf("%s is not a file from -out: it has more calls or headers than a run makes", path)
	}
	return r, nil
}

func (r record) tooLarge() bool {
	if len(r.Calls) > calls || len(r.Probe.calls()) > maxAtOnce+maxFollowUp {
		return true
	}
	return slices.ContainsFunc(r.Calls, func(c call) bool { return len(c.Headers) > maxHeaders })
}
