// Package recorded gives tests the recordings of the real API. They are not
// part of this repository, and tests skip when they are absent.
package recorded

import (
	"cmp"
	"encoding/json"
	"errors"
	"io/fs"
	"net/http"
	"os"
	"path/filepath"
	"runtime"
	"testing"

	"github.com/stretchr/testify/require"
)

// An Exchange is a row of captures.jsonl or sequences.jsonl.
type Exchange struct {
	ID, Run, Path string
	Date          string // of the request, in RFC 3339 where the time was recorded
	Status        int
	Stream        bool
	Headers       map[string]string
	Usage         json.RawMessage
	ErrorBody     string `json:"error_body"`
}

// Header returns the headers as net/http would.
func (e Exchange) Header() http.Header {
	h := http.Header{}
	for name, value := range e.Headers {
		h.Set(name, value)
	}
	return h
}

// Rows reads a file of JSON lines from $MISTRALRATE_RECORDINGS, or else from
// shared/data beside the repository.
func Rows[Row any](t *testing.T, name string) (rows []Row) {
	t.Helper()
	_, self, _, _ := runtime.Caller(0)
	dir := cmp.Or(os.Getenv("MISTRALRATE_RECORDINGS"), filepath.Join(self, "../../../../shared/data"))
	file, err := os.Open(filepath.Join(dir, name))
	if errors.Is(err, fs.ErrNotExist) {
		t.Skip("no recordings of the real API: " + name)
	}
	require.NoError(t, err)
	defer func() { _ = file.Close() }()
	for decoder := json.NewDecoder(file); decoder.More(); {
		var row Row
		require.NoError(t, decoder.Decode(&row))
		rows = append(rows, row)
	}
	require.NotEmpty(t, rows)
	return rows
}
