package quota

import "time"

// luckMemory is how long a bad spell is remembered: calls lost to its return against workers held by bad inputs.
const luckMemory = 5 * time.Minute

// badLuck is the most failures that a call has lately had and still been served. It fades to zero.
type badLuck struct {
	failures float64
	at       time.Time
}

func (b badLuck) worst(now time.Time) float64 {
	return b.failures * max(0, 1-now.Sub(b.at).Seconds()/luckMemory.Seconds())
}

func (b *badLuck) served(now time.Time, failures int) {
	*b = badLuck{max(b.worst(now), float64(failures)), now}
}
