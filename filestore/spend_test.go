package filestore_test

import (
	"fmt"
	"log/slog"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/mistralrate/mistralrate"
	"github.com/mistralrate/mistralrate/internal/storetest"
	"github.com/mistralrate/mistralrate/mistraltest"
)

// These tests are of what becomes of the month's spend when the machine misbehaves.

// command returns a new process's transport, with a budget of five calls.
func command(t *testing.T, dir string, opts ...mistralrate.Option) *mistralrate.Transport {
	t.Helper()
	return mistralrate.NewTransport(mistraltest.NewServer(mistraltest.Config{}),
		append(opts, mistralrate.WithStore(open(t, dir)), mistralrate.WithMonthlyBudget(5*storetest.CallCost+5))...)
}

func assertSpent(t *testing.T, transport *mistralrate.Transport, calls int) {
	t.Helper()
	stats := transport.Stats()
	assert.EqualValues(t, calls*storetest.CallCost, stats.MonthTokens, "the budget")
	require.Len(t, stats.Quotas, 1)
	assert.EqualValues(t, calls*storetest.CallCost, stats.Quotas[0].MonthTokens, "the model's month")
}

func TestASpentBudgetRefusesWhileNothingCanBeWritten(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		defer synctest.Wait()
		dir := t.TempDir()
		storetest.Burst(t, 5, command(t, dir))
		synctest.Wait()
		for _, shard := range glob(t, dir, "quotas-*") {
			require.NoError(t, os.Mkdir(filepath.Join(shard, "draft"), 0o700)) // Writes now fail, as on a full disk.
		}
		newcomer := command(t, dir)
		storetest.AssertMonthSpent(t, newcomer)
		assert.Contains(t, newcomer.Stats().StoreError, "draft")
	})
}

func TestTheStoreGoesOnAfterItsFilesAreDamaged(t *testing.T) {
	for _, size := range []int64{0, 100} {
		for survives, wantCalls := range map[bool]int{true: 4, false: 2} {
			t.Run(fmt.Sprintf("cut to %d bytes, a process survives: %v", size, survives), func(t *testing.T) {
				synctest.Test(t, func(t *testing.T) {
					defer synctest.Wait()
					var log strings.Builder
					dir, opts := t.TempDir(), []mistralrate.Option{mistralrate.WithStoreRequired(), mistralrate.WithLogger(slog.New(slog.NewTextHandler(&log, nil)))}
					transport := command(t, dir, opts...)
					storetest.Burst(t, 2, transport)
					synctest.Wait()
					files := glob(t, dir, "*/*.quota")
					require.Len(t, files, 2)
					for _, path := range files {
						require.NoError(t, os.Truncate(path, size))
					}

					if !survives {
						transport = command(t, dir, opts...)
					}
					storetest.Burst(t, 1, transport)
					synctest.Wait()
					for _, path := range files {
						assert.Regexp(t, `level=ERROR .*was damaged.*`+filepath.Base(path)+`\.damaged`, log.String())
					}
					assert.NotContains(t, log.String(), "the store failed")
					newcomer := command(t, dir)
					storetest.Burst(t, 1, newcomer)
					assertSpent(t, newcomer, wantCalls)
				})
			})
		}
	}
}

func TestACommandInAnotherMonthErasesNothing(t *testing.T) {
	const day = 24 * time.Hour
	for _, c := range []struct {
		date  time.Duration // since the first of January
		wrong []time.Duration
	}{
		{10 * day, []time.Duration{month}}, {10 * day, []time.Duration{-month}},
		{10 * day, []time.Duration{year}}, {10 * day, []time.Duration{-year}},
		{31*day - time.Hour, []time.Duration{2 * time.Hour}}, {time.Hour, []time.Duration{-2 * time.Hour}},
		{10 * day, []time.Duration{month, 2 * month, -year}},
	} {
		t.Run(fmt.Sprint(c), func(t *testing.T) {
			dir := t.TempDir()
			at := func(offset time.Duration, run func(*testing.T, *mistralrate.Transport)) {
				synctest.Test(t, func(t *testing.T) { // Each bubble's clock starts at the same time.
					defer synctest.Wait()
					time.Sleep(time.Until(time.Date(2003, 1, 1, 0, 0, 0, 0, time.UTC)) + c.date + offset)
					run(t, command(t, dir))
				})
			}
			at(0, func(t *testing.T, transport *mistralrate.Transport) { storetest.Burst(t, 3, transport) })
			for _, offset := range c.wrong {
				at(offset, func(t *testing.T, transport *mistralrate.Transport) { storetest.Burst(t, 1, transport) })
			}
			at(time.Minute, func(t *testing.T, transport *mistralrate.Transport) {
				storetest.Burst(t, 1, transport)
				// The call that was made under the wrong clock may count in either month.
				assert.Contains(t, []int64{4 * storetest.CallCost, 5 * storetest.CallCost}, transport.Stats().MonthTokens)
				assertSpent(t, transport, int(transport.Stats().MonthTokens/storetest.CallCost))
			})
			at(32*day-c.date, func(t *testing.T, transport *mistralrate.Transport) {
				storetest.Burst(t, 1, transport)
				assert.LessOrEqual(t, transport.Stats().MonthTokens, int64(2*storetest.CallCost), "the month still ends")
			})
		})
	}
}
