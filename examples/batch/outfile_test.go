package main

import (
	"errors"
	"io"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

func fileWith(t *testing.T, content string) string {
	t.Helper()
	path := filepath.Join(t.TempDir(), "file")
	require.NoError(t, os.WriteFile(path, []byte(content), 0o600))
	return path
}

func contentOf(t *testing.T, path string) string {
	t.Helper()
	data, err := os.ReadFile(path)
	require.NoError(t, err)
	return string(data)
}

// rerun returns the number of calls that it took.
func rerun(t *testing.T, path, input string, o options) (int, error) {
	t.Helper()
	api, client := newAPI()
	err := resume(t.Context(), client, mustRead(t, input, o), path, io.Discard)
	return api.Counts().Attempts, err
}

func TestARerunAfterAKillAtAnyByte(t *testing.T) {
	const input = "0s\n0µs"
	path := fileWith(t, "")
	_, err := rerun(t, path, input, options{})
	require.NoError(t, err)
	whole := contentOf(t, path)
	require.Equal(t, []string{`{"line":1,"prompt":"0s","answer":"after 0s"}`, `{"line":2,"prompt":"0µs","answer":"after 0µs"}`}, withoutDigests(whole))

	for cut := range len(whole) + 1 {
		require.NoError(t, os.WriteFile(path, []byte(whole[:cut]), 0o600))
		calls, err := rerun(t, path, input, options{})
		require.NoError(t, err)
		assert.Equal(t, 2-strings.Count(whole[:cut], "}"), calls, cut)
		assert.Equal(t, whole, contentOf(t, path), cut)
	}
}

func TestAResultIsOnDiskWhileAnEarlierOneWaits(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		const input = "1h\n1s"
		path, killed := fileWith(t, `{"line":2,"pro`), fileWith(t, "")
		time.AfterFunc(time.Minute, func() {
			data, err := os.ReadFile(path)
			assert.NoError(t, errors.Join(err, os.WriteFile(killed, data, 0o600)))
		})
		_, err := rerun(t, path, input, options{})
		require.NoError(t, err)

		calls, err := rerun(t, killed, input, options{})
		require.NoError(t, err)
		assert.Equal(t, 1, calls)
		assert.Equal(t, []string{`{"line":1,"prompt":"1h","answer":"after 1h"}`, `{"line":2,"prompt":"1s","answer":"after 1s"}`}, withoutDigests(contentOf(t, killed)))
	})
}

func TestOnlyFailedMendedAndAddedLinesAreSentAgain(t *testing.T) {
	path := fileWith(t, "")
	for _, step := range []struct {
		input          string
		calls, results int
		fails          bool
	}{{"bad\n0s", 2, 2, true}, {"bad\n0s", 1, 2, true}, {"0m\n0s\n0h", 2, 3, false}, {"0m\r\n0s\r\n0h\r\n", 0, 3, false}} {
		calls, err := rerun(t, path, step.input, options{})
		assert.Equal(t, step.fails, err != nil)
		assert.Equal(t, step.calls, calls)
		assert.Len(t, withoutDigests(contentOf(t, path)), step.results)
	}
	assert.NotContains(t, contentOf(t, path), "error")
}

func TestALongLineIsReadAndKept(t *testing.T) {
	path, input := fileWith(t, ""), strings.Repeat("0", 70_000)+"s"
	for _, want := range []int{1, 0} {
		calls, err := rerun(t, path, input, options{})
		require.NoError(t, err)
		assert.Equal(t, want, calls)
	}
}

func TestResultsOfTheFirstReleaseCount(t *testing.T) {
	const old = `{"line":2,"prompt":"0m","answer":""}`
	path := fileWith(t, "\uFEFF"+old+"\r\n"+`{"line":1,"prompt":"0s","error":"503"}`+"\r\n")
	calls, err := rerun(t, path, "0s\n0m", options{})
	require.NoError(t, err)
	assert.Equal(t, 1, calls)
	assert.Equal(t, []string{`{"line":1,"prompt":"0s","answer":"after 0s"}`, old}, withoutDigests(contentOf(t, path)))
}

func TestAnotherInputOrFileIsRefusedUntouched(t *testing.T) {
	refused := func(path, input string, o options, want string) {
		t.Helper()
		before := contentOf(t, path)
		calls, err := rerun(t, path, input, o)
		require.ErrorContains(t, err, want, before)
		assert.Zero(t, calls)
		assert.Equal(t, before, contentOf(t, path))
	}
	path := fileWith(t, "")
	_, err := rerun(t, path, "0s\n0m", options{})
	require.NoError(t, err)
	for input, o := range map[string]options{"0s\n0h": {}, "0m\n0s": {}, "0s": {}, "0s\n0m": {model: "other"}, "0s\n0m\n": {fake: true}} {
		refused(path, input, o, "not the same as before")
	}
	for _, content := range []string{"notes", "notes\n", "{\n  \"a\": 1\n}\n", `{"line":1,"error":"a linter's"}`, `{"line":1,"prompt":"0s"}`, "\x00\x01"} {
		refused(fileWith(t, content), "0s", options{}, "not a result of this program")
	}
	refused(fileWith(t, "\xFF\xFE{\x00"), "0s", options{}, "save the file as UTF-8")
}
