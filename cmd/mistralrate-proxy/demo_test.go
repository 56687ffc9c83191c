package main

import (
	"io"
	"log/slog"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/mistralrate/mistralrate"
)

func TestTheDemoBuildsABacklogAndStopsByItself(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		transport := mistralrate.NewTransport(newDemoAPI())
		time.AfterFunc(2*time.Minute, func() {
			quotas := transport.Stats().Quotas
			if assert.Len(t, quotas, 2) {
				assert.Greater(t, quotas[0].Queued, quotas[1].Queued)
				assert.Positive(t, quotas[0].Retries+quotas[1].Retries)
			}
		})
		began := time.Now()
		sendDemoTraffic(t.Context(), transport, demoUpstream, slog.New(slog.DiscardHandler))
		assert.Equal(t, demoLength, time.Since(began))
	})
}

func TestTheDemoTouchesNoRealUpstreamOrStore(t *testing.T) {
	for _, variable := range []string{"UPSTREAM=http://127.0.0.1:1", "REDIS=redis://127.0.0.1:1", "STATE=" + t.TempDir()} {
		_, err := parseFlags([]string{"-demo"}, []string{variablePrefix + variable}, io.Discard)
		require.ErrorContains(t, err, "leave out", variable)
	}
}
