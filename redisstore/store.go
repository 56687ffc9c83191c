// Package redisstore lets processes share their Mistral quotas through Redis.
//
//	transport := mistralrate.NewTransport(nil, mistralrate.WithStore(redisstore.New(client)))
//
// Each quota is one key. The store reads it with the time on Redis's clock, the
// transport does the arithmetic, and the store writes the result only if the
// key is unchanged.
package redisstore

import (
	"cmp"
	"context"
	"crypto/sha1"
	"encoding/hex"
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"
	"strconv"
	"sync/atomic"
	"time"

	"github.com/redis/go-redis/v9"
)

// A Store is a mistralrate.Store on Redis. Set its fields before its first use.
type Store struct {
	// Prefix starts every key. The default is "mistralrate:".
	Prefix string
	// Timeout is the patience for one round trip, whatever the client's own timeouts
	// are. Connecting takes many, so a command gets up to five times Timeout until
	// Redis is known to be near. An update that loses to other replicas tries again
	// for four times Timeout. After that, calls go on under local limits. The default
	// is 500 ms.
	Timeout time.Duration

	client  redis.Scripter
	latency atomic.Int64 // of the last command that succeeded, in nanoseconds
}

// New returns a store on client: a single, Sentinel or Cluster client, which
// stays the caller's to close.
func New(client redis.UniversalClient) *Store { return &Store{client: client} }

const (
	// An update that keeps losing to other replicas ends after this many timeouts.
	contentionTimeouts = 4
	// turnPoll is the longest sleep before an update asks for the turn again.
	turnPoll = 4 * time.Millisecond
)

// The scripts take the value's key and its turn's. An update that has lost a race takes
// the turn, and until it writes, others lose. So it wins its next try, however far from Redis it is.
//
// ARGV[1] names an update by when it began, in microseconds. The scripts are short
// and are sent whole, so loading them never costs a round trip.
const (
	// read replies with the value and the time.
	read = `
local now = redis.call('TIME')
return {redis.call('GET', KEYS[1]) or '', tostring(now[1]), tostring(now[2])}
`
	// takeTurn holds the turn for ARGV[2] milliseconds and reads, or replies 'busy'. Taking the
	// turn from its holder wastes that one's try, so only an update that is 100 ms older does.
	takeTurn = `
local holder = redis.call('GET', KEYS[2])
if holder and holder ~= ARGV[1] and tonumber(holder) < tonumber(ARGV[1]) + 100000 then
	return {'busy'}
end
redis.call('SET', KEYS[2], ARGV[1], 'PX', ARGV[2])
` + read
	// swap writes ARGV[4], unless it is empty, if the value's SHA-1 is ARGV[3], and otherwise goes on as takeTurn.
	// ARGV[6] counts its sendings: if it is resent and its write is there, only the reply was lost.
	swap = `
local value, turn = redis.call('GET', KEYS[1]) or '', redis.call('GET', KEYS[2])
local needed = ARGV[4] ~= '' and (ARGV[6] == '1' or value ~= ARGV[4])
if not needed or (not turn or turn == ARGV[1]) and redis.sha1hex(value) == ARGV[3] then
	if needed then
		redis.call('SET', KEYS[1], ARGV[4], 'PX', ARGV[5])
	end
	if turn == ARGV[1] then
		redis.call('DEL', KEYS[2])
	end
	return {'done'}
end
` + takeTurn
)

// sendings is an argument that tells how often the client has sent its command.
type sendings struct{ n atomic.Int64 }

func (s *sendings) MarshalBinary() ([]byte, error) {
	return strconv.AppendInt(nil, s.n.Add(1), 10), nil
}

// Update implements mistralrate.Store.
func (s *Store) Update(ctx context.Context, key string, change func(old []byte, now time.Time) ([]byte, time.Duration, error)) error {
	if s == nil || s.client == nil {
		return errors.New("redisstore: the client is nil")
	}
	key = cmp.Or(s.Prefix, "mistralrate:") + "{" + key + "}" // a hash tag, so that its turn is in its Cluster slot
	if err := s.update(ctx, []string{key, key + ":turn"}, change); err != nil {
		return fmt.Errorf("redisstore: %s: %w", key, err)
	}
	return nil
}

func (s *Store) update(ctx context.Context, keys []string, change func([]byte, time.Time) ([]byte, time.Duration, error)) error {
	start := time.Now()
	reply, err := s.run(ctx, read, keys)
	if err != nil {
		return err
	}
	var (
		began  int64
		giveUp = time.Now().Add(contentionTimeouts * s.timeout())
	)
	for hasTurn := false; ; hasTurn = true {
		old, now, err := parseRead(reply)
		if err != nil {
			return err
		}
		began = cmp.Or(began, now.UnixMicro())
		value, ttl, err := change(old, now)
		if err != nil || value == nil && !hasTurn {
			return err
		}
		// The turn outlasts a try like this one, and costs little if we die holding it.
		hold := 2*min(time.Since(start), s.timeout()).Milliseconds() + 20
		sum := sha1.Sum(old)
		start = time.Now()
		reply, err = s.run(ctx, swap, keys, began, hold, hex.EncodeToString(sum[:]), value, max(1, ttl.Milliseconds()), new(sendings))
		for err == nil && slices.Equal(reply, []string{"busy"}) && time.Now().Before(giveUp) {
			time.Sleep(rand.N(turnPoll))
			start = time.Now()
			reply, err = s.run(ctx, takeTurn, keys, began, hold)
		}
		if err != nil || slices.Equal(reply, []string{"done"}) {
			return err
		}
		if !time.Now().Before(giveUp) {
			return errors.New("other replicas kept writing first")
		}
	}
}

func parseRead(reply []string) (value []byte, now time.Time, err error) {
	if len(reply) != 3 {
		return nil, now, fmt.Errorf("a reply has %d parts, not 3", len(reply))
	}
	seconds, _ := strconv.ParseInt(reply[1], 10, 64)
	micros, _ := strconv.ParseInt(reply[2], 10, 64)
	if reply[0] != "" {
		value = []byte(reply[0])
	}
	return value, time.Unix(seconds, micros*1000), nil
}
