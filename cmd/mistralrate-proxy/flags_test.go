package main

import (
	"flag"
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

	"github.com/mistralrate/mistralrate/internal/redistest"
	"github.com/mistralrate/mistralrate/mistraltest"
)

func TestDefaultsAndHelp(t *testing.T) {
	c, err := parseFlags(nil, nil, io.Discard)
	require.NoError(t, err)
	assert.Equal(t, "127.0.0.1:8787 https://api.mistral.ai", c.listen+" "+c.upstream.String())
	assert.Len(t, c.options, 1, "only the empty limits: the transport's own defaults apply")

	var help strings.Builder
	_, err = parseFlags([]string{"-help"}, nil, &help)
	require.ErrorIs(t, err, flag.ErrHelp)
	assert.Regexp(t, `(?s)Example:.*-max-disk-mib MiB\s+[^\n]*\(default 4096\)`, help.String())
}

func TestEveryFlagIsInTheDocs(t *testing.T) {
	docs, err := os.ReadFile("../../docs/proxy.md")
	require.NoError(t, err)
	f := newFlagSet()
	new(config).defineFlags(f, &addresses{})
	new(transportFlags).defineFlags(f)
	f.VisitAll(func(each *flag.Flag) { assert.Contains(t, string(docs), "`-"+each.Name+"`") })
}

func TestTheFirstReleasesFlags(t *testing.T) {
	t.Parallel()
	redis := redistest.Start(t)
	proxy := inProcess(t, unlimited(), strings.Fields(`-listen localhost:0 -requests-per-second 2.5 -tokens-per-minute 10_000
		-tokens-per-month 90000 -max-concurrent 3 -monthly-budget 70000 -organization acme -max-retries 0 -max-wait 0 -max-queue 1
		-max-buffered-mib 1 -redis-required -redis-prefix team: -redis redis://`+redis.Addr)...).url
	await(t, "a call", func() bool { return post(t.Context(), proxy, chatBody).status == http.StatusOK })

	stats := statsOf(t, proxy)
	limits := []float64{stats.Budget.Limit}
	for _, l := range stats.Quotas[0].Limits {
		limits = append(limits, l.Limit)
	}
	assert.ElementsMatch(t, []float64{2.5, 10_000, 90_000, 3, 70_000}, limits)
	assert.Equal(t, "acme", stats.Quotas[0].Account)
	assert.True(t, stats.Proxy.StoreRequired)
	assert.NotEmpty(t, redis.Client().Keys(t.Context(), "team:*").Val())
}

func TestABadValueSaysWhatAGoodOneLooksLike(t *testing.T) {
	file := filepath.Join(t.TempDir(), "file")
	require.NoError(t, os.WriteFile(file, nil, 0o600))
	for _, c := range []struct{ name, value, want string }{
		{"max-wait", "30", "such as 30s"},
		{"max-wait", "-1s", "from 0s"},
		{"monthly-budget", "5M", "such as 5000"},
		{"tokens-per-minute", "1,000", "digits alone"},
		{"max-queue", "0", "from 1"},
		{"max-buffered-mib", "0", "MiB from 1"},
		{"max-disk-mib", "9000000000000", "MiB from 0 to"},
		{"requests-per-second", "NaN", "such as 5 or 0.5"},
		{"listen", "8787", ":8787"},
		{"log-format", "xml", "text, json"},
		{"log-level", "verbose", "debug, info, warn, error"},
		{"allowed-hosts", "http://proxy.internal", "no scheme"},
		{"allowed-hosts", "a,*.internal", "wildcard"},
		{"busy-statuses", "404,200", "from 400 to 599"},
		{"rejected-statuses", "5xx", "such as 500,502"},
		{"keep-alive", "true", "known, all, none"},
		{"redis-required", "yes", "true or false"},
		{"aliases", "a", "mistral-small-latest="},
		{"aliases", "a=b,c=d", "semicolon"},
		{"model-limits", "m=rps:2", "requests-per-second, tokens-per-minute"},
		{"model-limits", "m=max-concurrent:x", "max-concurrent: want a whole number"},
		{"upstream", "localhost", "such as https://"},
		{"upstream", "http://user:secret@localhost", "no user"},
		{"redis", "redis://:secret@local host", "such as redis://"},
		{"redis-required", "true", "need -redis or -state"},
		{"redis-prefix", "a:", "needs -redis"},
		{"state", file, "a directory"},
	} {
		_, fromFlag := parseFlags([]string{"-" + c.name + "=" + c.value}, nil, io.Discard)
		require.ErrorContains(t, fromFlag, "-"+c.name)
		_, fromVariable := parseFlags(nil, []string{variablePrefix + strings.ToUpper(strings.ReplaceAll(c.name, "-", "_")) + "=" + c.value}, io.Discard)
		for _, err := range []error{fromFlag, fromVariable} {
			require.ErrorContains(t, err, c.want)
			assert.NotContains(t, err.Error(), "secret")
		}
	}
	_, err := parseFlags([]string{"-state", t.TempDir(), "-redis", "redis://127.0.0.1:1"}, nil, io.Discard)
	assert.ErrorContains(t, err, "give one")
}

func TestTheEnvironment(t *testing.T) {
	c, err := parseFlags([]string{"-listen", "127.0.0.1:1"}, []string{
		"MISTRALRATE_LISTEN=not even read", "MISTRALRATE_CALLER_TIMEOUT= 5s\r", "mistralrate_log_format=JSON", "MISTRALRATE_MAX_WAIT=",
		"MISTRALRATE_MAX_RETRIES=5", "MISTRALRATE_VERSION=1.2.3", "MISTRALRATE_MONTLY_BUDGET=1", "KEEP_ALIVE=none",
	}, io.Discard)
	require.NoError(t, err)
	assert.Equal(t, "127.0.0.1:1 json known", c.listen+" "+c.logFormat+" "+c.keepAlive)
	assert.Equal(t, 5*time.Second, c.callerTimeout)
	assert.Len(t, c.options, 2, "a cap on retries")
	assert.False(t, c.version)
	assert.Equal(t, []string{"MISTRALRATE_MONTLY_BUDGET"}, c.strayVariables)
}

func TestTheCommandLineWinsUnderEitherNameOfAFlag(t *testing.T) {
	for arg, variable := range map[string]string{"-redis-required=false": "STORE_REQUIRED", "-store-required=false": "REDIS_REQUIRED"} {
		c, err := parseFlags([]string{arg, "-state", t.TempDir()}, []string{variablePrefix + variable + "=true"}, io.Discard)
		require.NoError(t, err)
		assert.False(t, c.storeRequired, arg)
	}
}

func TestOneModelsLimitsAndItsAliases(t *testing.T) {
	proxy := inProcess(t, unlimited(), "-max-concurrent", "7", "-aliases", "ft:big:1 = m, n;",
		"-model-limits", "ft:big:1=tokens-per-minute: 9000; small=max-concurrent:2", "-model-limits", "ft:big:1=max-concurrent:3").url
	for _, model := range []string{"m", "n", "small", "other"} {
		require.Equal(t, http.StatusOK, post(t.Context(), proxy, strings.Replace(chatBody, `"m"`, `"`+model+`"`, 1)).status)
	}
	limits := map[string]float64{}
	for _, q := range statsOf(t, proxy).Quotas {
		for _, l := range q.Limits {
			limits[q.Model+" "+l.Resource] = l.Limit
		}
	}
	assert.Equal(t, map[string]float64{"ft:big:1 tokens": 9000, "ft:big:1 concurrency": 3, "small concurrency": 2, "other concurrency": 7}, limits)
}

func TestTheFlagsForAFailingUpstream(t *testing.T) {
	busyModel := func(c mistraltest.Call) mistraltest.Reply {
		if c.Model == "m" {
			return mistraltest.Reply{Fault: mistraltest.OverCapacity()}
		}
		return mistraltest.DefaultReply(c)
	}
	hangsOnce := func(c mistraltest.Call) mistraltest.Reply {
		if c.Number == 1 {
			return mistraltest.Reply{Duration: time.Hour}
		}
		return mistraltest.DefaultReply(c)
	}
	bare429s := func(mistraltest.Call) mistraltest.Reply {
		return mistraltest.Reply{Fault: &mistraltest.Fault{Status: http.StatusTooManyRequests}}
	}
	for _, c := range []struct {
		flag   string
		reply  func(mistraltest.Call) mistraltest.Reply
		status int
		body   string
	}{
		{"-fallbacks=m=other,another", busyModel, http.StatusOK, `"model":"other"`},
		{"-stall-timeout=5s", hangsOnce, http.StatusOK, "Bonjour"},
		{"-max-retries=1", busyModel, http.StatusTooManyRequests, "capacity"},
		{"-max-outage=3s", bare429s, http.StatusTooManyRequests, ""},
	} {
		synctest.Test(t, func(t *testing.T) {
			call := simulate(t, mistraltest.NewServer(mistraltest.Config{Reply: c.reply}), c.flag)
			began := time.Now()
			status, body := statusOf(t, call)
			assert.Equal(t, c.status, status, c.flag)
			assert.Contains(t, body, c.body, c.flag)
			assert.Less(t, time.Since(began), 10*time.Second, c.flag)
		})
	}
}
