package main

import (
	"os"
	"path/filepath"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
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
