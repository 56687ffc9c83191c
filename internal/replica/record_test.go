package replica

import (
	"encoding/json"
	"os"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"github.com/tidwall/gjson"

	"github.com/mistralrate/mistralrate/internal/ledger"
)

func read(t *testing.T, path string) (*record, string) {
	t.Helper()
	data, err := os.ReadFile(path)
	require.NoError(t, err)
	r, err := decodeRecord(data)
	require.NoError(t, err)
	return r, string(data)
}

func encode(t *testing.T, r *record) string {
	t.Helper()
	data, err := json.Marshal(r)
	require.NoError(t, err)
	return string(data)
}

// The file has every field set, so one that is renamed or dropped does not come back. Never edit it but to add.
func TestTheStoredFormat(t *testing.T) {
	r, stored := read(t, "testdata/record.json")
	// A pause of retries alone, which 998f5a3 could store, is read as a pause of every attempt.
	migrated := strings.NewReplacer(
		`"until": "2026-12-21T07:45:04Z"`, `"until": "2026-12-21T07:45:06Z"`, `"resends_until": "2026-12-21T07:45:06Z",`, "",
		`"firsts": 13, "sent": 15`, `"firsts": 14`,
	).Replace(stored)
	assert.JSONEq(t, migrated, encode(t, r))
}

func TestAPredictorThatCannotBeUsedIsRelearntFromTheLimits(t *testing.T) {
	for name, c := range map[string]struct {
		version int
		state   string
	}{"another version": {99, `{}`}, "another shape": {ledger.PredictorVersion, `[1]`}, "damaged": {ledger.PredictorVersion, `{"meters":[null]}`}} {
		s := &quotaSync{tx: &transaction{}}
		s.tx.record, _ = read(t, "testdata/record.json")
		s.tx.record.Predictor.Version, s.tx.record.Predictor.State = c.version, json.RawMessage(c.state)
		now := s.tx.record.Limits[0].At
		require.NoError(t, s.readLedger(now), name)
		limits := s.result.ledger.Predictor.Limits(now)
		require.Len(t, limits, 1, name)
		assert.InDelta(t, 100_000, limits[0].Limit, 0)
		assert.InDelta(t, 2500, limits[0].Remaining, 0)
	}
}

func TestARecordOfTheFirstReleaseOpensWhole(t *testing.T) {
	s := &quotaSync{tx: &transaction{}}
	r, stored := read(t, "../../redisstore/testdata/version1.json")
	s.tx.record = r
	now := r.lastWritten()
	require.NoError(t, s.readLedger(now))
	require.NoError(t, r.setLedger(now, &s.result.ledger))

	written := encode(t, r)
	for _, path := range []string{"version", "ledger.month", "ledger.spacing", "ledger.minute", "ledger.meters", "ledger.counted", "ledger.guess", "replicas", "epoch", "restored"} {
		assert.JSONEq(t, gjson.Get(stored, path).Raw, gjson.Get(written, path).Raw, path)
	}
	assert.JSONEq(t, `[["requests",60,57],["tokens",100000,99955]]`, gjson.Get(written, "limits.#.[resource,limit,remaining]").Raw)

	require.NoError(t, r.setLedger(now.Add(61*time.Minute), &s.result.ledger))
	assert.False(t, gjson.Get(encode(t, r), "ledger.meters").Exists(), "its predictor goes once it has stopped writing")
}
