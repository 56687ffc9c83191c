package main

import (
	"context"
	"io"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"golang.org/x/text/encoding"
	"golang.org/x/text/encoding/charmap"
	"golang.org/x/text/encoding/unicode"

	"github.com/mistralrate/mistralrate"
	"github.com/mistralrate/mistralrate/examples/internal/demo"
	"github.com/mistralrate/mistralrate/mistraltest"
)

func read(t *testing.T, content, codePage string) ([]prompt, error) {
	t.Helper()
	path := filepath.Join(t.TempDir(), "prompts.txt")
	require.NoError(t, os.WriteFile(path, []byte(content), 0o600))
	return readPrompts(path, codePage)
}

func TestFilesAsPeopleSaveThem(t *testing.T) {
	long := strings.Repeat("x", 100_000)
	for _, enc := range []encoding.Encoding{
		unicode.UTF8, unicode.UTF8BOM, charmap.Windows1252,
		unicode.UTF16(unicode.LittleEndian, unicode.UseBOM), unicode.UTF16(unicode.BigEndian, unicode.UseBOM),
		unicode.UTF16(unicode.LittleEndian, unicode.IgnoreBOM), unicode.UTF16(unicode.BigEndian, unicode.IgnoreBOM),
	} {
		for _, lineEnd := range []string{"\n", "\r\n", "\r"} {
			content, err := enc.NewEncoder().String(strings.Join([]string{"café “noir”", "", " \t", long}, lineEnd))
			require.NoError(t, err)
			got, err := read(t, content, "windows-1252")
			require.NoError(t, err)
			assert.Equal(t, []prompt{{1, "café “noir”"}, {4, long}}, got, "%v %q", enc, lineEnd)
		}
	}
	for content, want := range map[string]string{"\n \n": "no prompt", "caf\xe9": "-encoding", "PK\x03\x04\x00\x00\x00\x00 a spreadsheet, say": "not text"} {
		_, err := read(t, content, "")
		assert.ErrorContains(t, err, want)
	}
}

func TestAFailureAndAnInterruptLoseNoFinishedResult(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		api := mistraltest.NewServer(mistraltest.Config{Reply: func(c mistraltest.Call) mistraltest.Reply {
			takes, err := time.ParseDuration(c.Texts[0])
			if err != nil {
				return mistraltest.Reply{Fault: &mistraltest.Fault{Status: http.StatusBadRequest, Body: "no"}}
			}
			return mistraltest.Reply{Text: "after " + c.Texts[0], Duration: takes}
		}})
		ctx, interrupt := context.WithCancel(t.Context())
		time.AfterFunc(time.Minute, interrupt)
		client := demo.Client{HTTP: &http.Client{Transport: mistralrate.NewTransport(api)}, URL: "http://127.0.0.1", Model: "m"}

		var out strings.Builder
		err := sendAll(ctx, client, []prompt{{1, "9s"}, {2, "bad"}, {3, "1h"}, {4, "1s"}}, &out, io.Discard)
		require.EqualError(t, err, "of 4 prompts, 1 failed and 1 did not finish")
		assert.Equal(t, []string{
			`{"line":1,"prompt":"9s","answer":"after 9s"}`, `{"line":2,"prompt":"bad","error":"400 Bad Request: no"}`, `{"line":4,"prompt":"1s","answer":"after 1s"}`, "",
		}, strings.Split(out.String(), "\n"))
	})
}
