// Package tally predicts how much of a rate limit is used, between the
// responses that report it.
//
// A server counts what is spent under a limit, and over time that spend comes
// back. A response shows the count at one moment, which we call a reading. It
// does not show how the count will fall. A [Rule] models one way in which it might:
//
//   - In a fixed window, all spend comes back when the window ends. We say that it resets.
//   - In a weighted window, spend comes back evenly during the next window. We say that it fades.
//   - In a rolling [Log], each spend comes back one window after it was made.
//   - In a token bucket, spend comes back at a steady rate.
//
// Suppose that the limit is 60 a minute, and that all of it is spent as a minute
// begins. The rules agree that 60 are used, and differ on when 30 will be free:
// after 60 s in a fixed window or a log, 90 s in a weighted window, and 30 s in a bucket.
//
// A [Counter] follows one limit. Unless the server says that the limit is a token
// bucket, the counter runs the other rules side by side. Its user reports each spend
// with [Counter.Spend] and each reading with [Counter.Read], and asks [Counter.Believed]
// for the rule whose predictions have been closest.
//
// Time is always a parameter, and nothing here takes a lock. The package knows
// nothing of HTTP, or of which call goes next.
package tally
