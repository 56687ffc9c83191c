package main

import (
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"github.com/tidwall/gjson"

	"github.com/mistralrate/mistralrate"
	"github.com/mistralrate/mistralrate/examples/internal/demo"
	"github.com/mistralrate/mistralrate/mistraltest"
)

func fakeRun(input, out string) error {
	return run(options{input: input, out: out, fake: true, url: "http://127.0.0.1", model: "m"})
}

func TestStandardInputAndALinkedOutFile(t *testing.T) {
	input, err := os.Open(fileWith(t, "Hello"))
	require.NoError(t, err)
	defer func(stdin *os.File) { os.Stdin = stdin }(os.Stdin)
	os.Stdin = input
	out, link := fileWith(t, ""), filepath.Join(t.TempDir(), "link")
	require.NoError(t, os.Symlink(out, link))

	require.NoError(t, fakeRun("-", link))
	assert.Equal(t, []string{`{"line":1,"prompt":"Hello","answer":"Bonjour from the fake API."}`}, withoutDigests(contentOf(t, out)))
	info, err := os.Lstat(link)
	require.NoError(t, err)
	assert.Equal(t, os.ModeSymlink, info.Mode().Type())
	files, err := os.ReadDir(filepath.Dir(out))
	require.NoError(t, err)
	assert.Len(t, files, 1, "nothing is left beside it")
}

func TestAnOutFileThatIsNotFreeIsRefused(t *testing.T) {
	input, out := fileWith(t, "Hello"), fileWith(t, "")
	require.ErrorContains(t, fakeRun(input, input), "is the input")
	require.ErrorContains(t, fakeRun(input, t.TempDir()), "not a regular file")

	_, release, err := claim(out, os.Stdin)
	require.NoError(t, err)
	require.ErrorContains(t, fakeRun(input, out), "another run")
	assert.Empty(t, contentOf(t, out))
	release()
	assert.NoError(t, fakeRun(input, out))
}

func TestRequestsWithNoIDAreSentAndFoundByARerun(t *testing.T) {
	request := func(id, prompt string) string {
		return `{` + id + `"body":{"messages":[{"role":"user","content":"` + prompt + `"}]}}` + "\n"
	}
	same := request("", "0s") + request("", "0s") + request(`"custom_id":null,`, "0s") + request(`"custom_id":"",`, "0s")
	path := fileWith(t, "")
	calls, err := rerun(t, path, same+request("", "bad"), options{})
	require.ErrorContains(t, err, "1 failed")
	assert.Equal(t, 5, calls)

	for _, want := range []int{1, 0} {
		calls, err = rerun(t, path, same+request("", "1ms"), options{})
		require.NoError(t, err)
		assert.Equal(t, want, calls)
	}
	assert.JSONEq(t, `[1,2,3,4,5]`, gjson.Get(contentOf(t, path), "..#.line").Raw)

	_, err = rerun(t, path, request("", "2ms")+same, options{})
	assert.ErrorContains(t, err, "answers another request than line 1")
}

func TestOnlyALowPriorityRunIsSpreadOut(t *testing.T) {
	const prompts = 50
	took := func(lowPriority bool) (took time.Duration) {
		synctest.Test(t, func(t *testing.T) {
			api := mistraltest.NewServer(mistraltest.Config{Limits: mistraltest.PerMinute(60, 500_000)})
			client := demo.Client{HTTP: &http.Client{Transport: mistralrate.NewTransport(api)}, URL: "http://127.0.0.1"}
			o := options{out: fileWith(t, ""), lowPriority: lowPriority}
			began := time.Now()
			require.NoError(t, sendJobs(t.Context(), client, mustRead(t, strings.Repeat("Hello\n", prompts), o), os.Stdin, o))
			took = time.Since(began)
		})
		return took
	}
	assert.Less(t, took(false), time.Second)
	assert.Greater(t, took(true), 30*time.Second)
}
