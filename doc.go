// Package mistralrate keeps any HTTP client inside the Mistral AI API's rate
// limits, with no configuration:
//
//	client := &http.Client{Transport: mistralrate.NewTransport(nil)}
//
// Share one [Transport] among all the clients of a process, turn the SDK's own
// retries off, and close response bodies as always.
//
// # What happens to a call
//
// Each host, API key and model has a quota with a queue of its own. A quota learns
// its limits from response headers, and from 429s where no header shows them. A call
// waits until every limit has room, for as long as its context lives.
//
// A call that fails is sent again if that is safe. It gets 5 attempts, 3 for a 500 and
// 30 for a 429, and more while the server is flaky or down. After a 429 that names its
// limit, or in an outage, a circuit breaker pauses the quota until one call is served.
//
// The server's last answer reaches the caller as a response, whatever its status.
// A call that the transport will not send fails with a [*RefusedError].
//
// # Options
//
// Most programs need none, or one of these five:
//
//   - [WithLogger] logs retries, pauses and failed calls.
//   - [WithMaxWait] bounds the wait in the queue.
//   - [WithMaxRetries] bounds the retries.
//   - [WithLimits] sets limits of your own for each model.
//   - [WithMonthlyBudget] caps a month's tokens.
//
// The others are for:
//
//   - Limits: [WithModelLimits] and [WithMaxQueue]. [Transport.Reconfigure]
//     changes limits and the budget while calls run.
//   - Failures: [WithFallbacks], [WithMaxOutage], [WithBackoff], [WithMaxRetryAfter],
//     [WithStallTimeout], [WithClassifier] and [WithErrorClassifier].
//   - Which calls share a quota: [WithOrganization], [WithAliases] and [WithHosts].
//   - Many processes, and restarts: [WithStore] and [WithStoreRequired].
//   - Monitoring: [WithTracerProvider], [WithMeterProvider], [WithAlert] and
//     [WithAlertThreshold]. [Transport.Stats] needs no option.
//
// # Settings for one call
//
// [ContextWithPriority] and [ContextWithTenant] set a call's place in the queue.
// [ContextWithMaxWait] and [ContextWithMaxRetries] stand in for the options of those names.
//
// # The stack
//
// A call passes through these layers, those in parentheses only if an option asks for them:
//
//	SDK → Trace → Retry → (Fallback) → Throttle → AttemptTrace → (Stall) → base
//
// Trace opens one span for the call. Retry decides whether it is sent again, and Fallback
// picks the model for each attempt. Throttle is inside Retry, so every attempt waits its turn
// and every response teaches it. AttemptTrace records what went on the wire, and Stall
// abandons an attempt that has gone silent.
//
// [NewTrace], [NewRetry], [NewThrottle] and [NewAttemptTrace] build the layers one by one,
// so that yours can go between. Fallback and Stall come with the throttle.
package mistralrate
