// Package ledger decides when a quota has room for a call.
//
// A quota is what one account may use of one model. It has limits that the user
// configures and limits that the server enforces, and a [Ledger] holds the state of both.
// Each sending of a call, an [Attempt], goes through four steps:
//
//  1. [Ledger.Check] says how long the attempt must wait. It takes nothing.
//  2. [Ledger.Admit] reserves the attempt's estimated tokens as it is sent.
//  3. [Ledger.Observe] learns from the status and headers of the [Answer].
//  4. [Ledger.Settle] replaces the estimate with the real cost when the body ends.
//
// # Accounts and predictions
//
// The accounts are facts: what was spent under the configured limits ([Ceilings] and
// [Month]), what is in flight ([Load]), and whether the circuit breaker has paused the quota.
// Their JSON is a lasting format.
//
// The [Predictor] is what has been learnt of the server's limits, and it may be dropped
// and learnt again. It keeps a meter for each limit that headers name, which predicts the
// server's count with package tally. While no limit is known, it raises the number of calls in
// flight gradually. If 429s name no limit, it infers a request rate from them.
//
// # When there is room
//
// Mistral admits a call if its prompt fits what is left, and counts the call's whole cost
// when it ends. Calls in flight can therefore take the count over the limit. We call the excess
// a debt: it fails no call, but it delays the next ones.
//
// A 429 costs a round trip, while a needless wait can cost two minutes. So a call that
// is alone goes as soon as it may fit, and only a backlog keeps a safety margin. A call that fits
// may still wait in order to leave room for others: more urgent calls, other tenants,
// callers with a short timeout, and other programs. The rule for that is in others.go.
//
// The package has no lock, clock or store, and time is always a parameter. The same
// code thus runs on a ledger in memory and on one that many processes share.
package ledger
