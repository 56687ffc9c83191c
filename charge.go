package mistralrate

import (
	"context"
	"net/http"

	"github.com/mistralrate/mistralrate/internal/estimate"
	"github.com/mistralrate/mistralrate/internal/ledger"
	"github.com/mistralrate/mistralrate/internal/quota"
	"github.com/mistralrate/mistralrate/internal/wire"
)

// This file decides what an attempt is charged, and when.

// chargeForFailure is for an attempt that got an error response, or none.
func chargeForFailure(ctx context.Context, lease *quota.Lease, resp *http.Response) int64 {
	if resp == nil && ctx.Err() != nil {
		return lease.Estimate().Cost // the server may well finish the work
	}
	return 0
}

func (t *throttle) settleAtEnd(ctx context.Context, lease *quota.Lease, call *wire.Request, resp *http.Response) {
	headers := readHeaders(resp.Header, call.Route)
	answer := ledger.Answer{Outcome: ledger.Served, Readings: headers.readings, Cost: headers.tokens, Date: headers.date}
	if headers.tokens < 0 && (call.Stream || wire.IsStream(resp)) {
		answer.Outcome = ledger.Streaming
	}
	lease.Observe(answer)

	body := wire.Watch(ctx, resp)
	body.OnEnd(func(end wire.End) {
		tokens, usage := lease.Estimate().Cost, estimate.Usage{}
		if end.Reported && call.Operation != "" {
			tokens = end.Cost(call.Route)
			usage = estimate.Usage{Prompt: end.Prompt, Cached: end.Cached, Output: max(0, tokens+end.Cached-end.Prompt)}
		}
		if headers.tokens >= 0 {
			tokens = headers.tokens
		}
		if !end.Reported && headers.tokens > 0 { // learn from the sum, split as was expected
			usage.Prompt = min(tokens, lease.Estimate().Prompt)
			usage.Output = tokens - usage.Prompt
		}
		lease.Settle(tokens, usage)
	})
	if t.store != nil {
		body.OnClose(lease.AwaitSync)
	}
}
