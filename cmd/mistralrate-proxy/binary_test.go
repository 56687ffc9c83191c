//go:build unix

package main

import (
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"

	"github.com/redis/go-redis/v9"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

// buildDir holds the built proxy.
var buildDir string

func TestMain(m *testing.M) {
	var err error
	buildDir, err = os.MkdirTemp("", "mistralrate-proxy")
	if err != nil {
		panic(err)
	}
	defer func() { _ = os.RemoveAll(buildDir) }()
	redis.SetLogger(quiet{})
	m.Run()
}

var build = sync.OnceValues(func() ([]byte, error) {
	return exec.Command("go", "build", "-o", buildDir, ".").CombinedOutput()
})

// binary returns the path of the built proxy. The quick tests run the proxy in their own process instead.
func binary(t *testing.T) string {
	t.Helper()
	if testing.Short() {
		t.Skip("builds the proxy")
	}
	out, err := build()
	require.NoError(t, err, string(out))
	return filepath.Join(buildDir, "mistralrate-proxy")
}

type process struct {
	*exec.Cmd
	url string
	log *logBuffer
}

// start runs the built proxy until the test ends.
func start(t *testing.T, upstream string, args ...string) process {
	t.Helper()
	return startWith(t, nil, upstream, args...)
}

func startWith(t *testing.T, environ []string, upstream string, args ...string) process {
	t.Helper()
	return launch(t, environ, append(args, "-upstream", upstream)...)
}

func launch(t *testing.T, environ []string, args ...string) process {
	t.Helper()
	p := process{Cmd: exec.CommandContext(t.Context(), binary(t), append(args, "-listen", "127.0.0.1:0")...), log: &logBuffer{}}
	p.Env = append([]string{}, environ...) // A nil Env would inherit the test's own.
	p.Stderr = p.log
	require.NoError(t, p.Start())
	t.Cleanup(func() { _ = p.Wait() })
	listening := regexp.MustCompile(`listening.*address\W+([\d.:]+)`)
	require.EventuallyWithT(t, func(c *assert.CollectT) { assert.Regexp(c, listening, p.log.String()) }, patience, 5*time.Millisecond)
	p.url = "http://" + listening.FindStringSubmatch(p.log.String())[1]
	return p
}

func (p process) terminate(t *testing.T) {
	t.Helper()
	require.NoError(t, p.Process.Signal(syscall.SIGTERM))
	require.NoError(t, p.Wait())
}

func TestVersion(t *testing.T) {
	out, err := exec.CommandContext(t.Context(), binary(t), "-version").Output()
	require.NoError(t, err)
	assert.Regexp(t, `^mistralrate-proxy (v\d\S+|\(devel\)) go1\.`, string(out))
}

func TestTheDemo(t *testing.T) {
	t.Parallel()
	proxy := launch(t, nil, "-demo")
	await(t, "its own traffic", func() bool { return statsOf(t, proxy.url).MonthTokens > 0 })
	assert.Contains(t, proxy.log.String(), "page="+proxy.url+"/stats")
	assert.Contains(t, post(t.Context(), proxy.url, chatBody).body, "Bonjour", "it needs no key")
	proxy.terminate(t)
}

func TestTheMonthSurvivesARestartWithAStateDirectory(t *testing.T) {
	t.Parallel()
	api := unlimited()
	upstream := serve(t, api)
	environ := []string{"MISTRALRATE_STATE=" + t.TempDir(), "MISTRALRATE_STORE_REQUIRED=true"}
	first := startWith(t, environ, upstream)
	require.Equal(t, http.StatusOK, post(t.Context(), first.url, chatBody).status)
	first.terminate(t)

	second := startWith(t, environ, upstream)
	assert.Equal(t, http.StatusOK, get(t, second.url+"/readyz").status)
	require.Equal(t, http.StatusOK, post(t.Context(), second.url, chatBody).status)
	await(t, "both calls' tokens", func() bool { return statsOf(t, second.url).MonthTokens == api.Counts().Tokens })
}

func TestASecondSignalEndsADrain(t *testing.T) {
	t.Parallel()
	proxy := start(t, serve(t, answeringAfter(time.Hour)))
	dial(t, proxy.url, postHead(len(chatBody))+chatBody)
	await(t, "the call", func() bool { return statsOf(t, proxy.url).Proxy.Calls == 1 })
	require.NoError(t, proxy.Process.Signal(syscall.SIGTERM))
	await(t, "the drain", func() bool { return strings.Contains(proxy.log.String(), "calls=1") })
	require.NoError(t, proxy.Process.Signal(syscall.SIGTERM))
	assert.ErrorContains(t, proxy.Wait(), "terminated")
}
