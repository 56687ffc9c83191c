package behaviour_test

import (
	"fmt"
	"io"
	"net/http"
	"runtime"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/mistralrate/mistralrate"
)

type endless string

func (e endless) Read(p []byte) (int, error) { return copy(p, e), nil }

func gigabyte(head, fill, tail string) io.ReadCloser {
	body := io.LimitReader(endless(strings.Repeat(fill, 8192/len(fill))), 1<<30)
	return io.NopCloser(io.MultiReader(strings.NewReader(head), body, strings.NewReader(tail)))
}

func heap() (stats runtime.MemStats) {
	runtime.GC()
	runtime.ReadMemStats(&stats)
	return stats
}

// assertAllocatesLittle counts every byte allocated, which bounds the peak.
func assertAllocatesLittle(t *testing.T, work func()) {
	t.Helper()
	before := heap().TotalAlloc
	work()
	megabytes := float64(heap().TotalAlloc-before) / 1e6
	t.Logf("%.1f MB allocated", megabytes)
	assert.Less(t, megabytes, 16.0)
}

func TestMemoryOfAGigabyteUpload(t *testing.T) {
	skipIfShort(t)
	open := func() io.ReadCloser { return gigabyte(`{"document_url":"`, "A", `","model":"m"}`) }
	for name, getBody := range map[string]func() (io.ReadCloser, error){"once": nil, "with GetBody": func() (io.ReadCloser, error) { return open(), nil }} {
		t.Run(name, func(t *testing.T) {
			req := post(t.Context(), host+"/v1/ocr", "")
			req.Body, req.GetBody = open(), getBody
			assertAllocatesLittle(t, func() {
				succeed(t, mistralrate.NewTransport(roundTripFunc(func(req *http.Request) (*http.Response, error) {
					n, err := io.Copy(io.Discard, req.Body)
					assert.Greater(t, n, int64(1<<30))
					return step{}.response(), err
				})), req)
			})
		})
	}
}

func TestMemoryOfAGigabyteStream(t *testing.T) {
	skipIfShort(t)
	const usage = `"usage":{"total_tokens":7}}`
	for name, c := range map[string]struct{ head, fill, tail string }{
		"one event":   {`data: {"text":"`, "x", `",` + usage},
		"one answer":  {`{"data":[[`, "0.5,", `0]],` + usage},
		"many events": {"", `data: {"finish_reason":null,"usage":null,"text":"` + strings.Repeat("x", 203) + "\"}\n\n", `data: {` + usage},
	} {
		t.Run(name, func(t *testing.T) {
			provider, _ := tracing(t)
			transport := mistralrate.NewTransport(roundTripFunc(func(*http.Request) (*http.Response, error) {
				return &http.Response{StatusCode: http.StatusOK, Body: gigabyte(c.head, c.fill, c.tail)}, nil
			}), provider)
			assertAllocatesLittle(t, func() {
				resp, err := transport.RoundTrip(chat(t.Context(), "m"))
				require.NoError(t, err)
				_, err = io.Copy(io.Discard, resp.Body)
				require.NoError(t, err)
				require.NoError(t, resp.Body.Close())
			})
			assert.EqualValues(t, 7, transport.Stats().MonthTokens)
		})
	}
}

func TestMemoryOfAMillionModelsAndKeys(t *testing.T) {
	skipIfShort(t)
	answer := costing(2)
	answer.headers = pair("req-minute", 100, 99)
	transport := limited(roundTripFunc(func(*http.Request) (*http.Response, error) { return answer.response(), nil }), mistralrate.Limits{TokensPerMonth: 1000})
	call := func(from, to int) float64 {
		for i := from; i < to; i++ {
			req := chat(t.Context(), fmt.Sprint("model-", i))
			req.Header.Set("Authorization", fmt.Sprint("Bearer ", i))
			require.NoError(t, do(transport, req).err)
		}
		return float64(heap().HeapAlloc) / 1e6
	}
	empty, early, late := call(0, 0), call(0, 100_000), call(100_000, 1_000_000)
	t.Logf("%.1f MB held after 100,000 and %.1f MB after a million", early-empty, late-empty)
	assert.Less(t, late-early, 2.0)
	assert.EqualValues(t, 2_000_000, transport.Stats().MonthTokens)
}
