package redisstore

import (
	"context"
	"crypto/sha1"
	"encoding/hex"
	"errors"
	"fmt"
	"math/rand/v2"
	"strconv"
	"time"
)

const (
	// An update that keeps losing to other replicas ends after this many timeouts.
	contentionTimeouts = 4
	// lockPoll is the longest sleep before an update asks for the lock again.
	lockPoll = 4 * time.Millisecond
)

var errContended = errors.New("other replicas kept writing first")

// An update is one call of [Store.Update]. It reads, and then tries to swap until it has won.
type update struct {
	store *Store
	keys  []string // of the value and of its lock

	id       int64     // when it first read, in microseconds on Redis's clock
	sentAt   time.Time // of its last command
	giveUpAt time.Time
}

func (u *update) run(ctx context.Context, change func([]byte, time.Time) ([]byte, time.Duration, error)) error {
	reply, err := u.send(ctx, readScript)
	if err != nil {
		return err
	}
	u.giveUpAt = time.Now().Add(contentionTimeouts * u.store.timeout())
	for try := 0; ; try++ {
		old, now, err := reply.valueAndTime()
		if err != nil {
			return err
		}
		if try == 0 {
			u.id = now.UnixMicro()
		}
		value, ttl, err := change(old, now)
		if err != nil {
			return err
		}
		holdsLock := try > 0
		if value == nil && !holdsLock {
			return nil
		}
		reply, err = u.swap(ctx, old, value, ttl)
		if err != nil || reply.is("done") {
			return err
		}
		if u.timeIsUp() {
			return errContended
		}
	}
}

// swap replaces old with value, and replies "done". If another update has come
// first, it waits for the lock until the time is up, and replies with what it then reads.
func (u *update) swap(ctx context.Context, old, value []byte, ttl time.Duration) (reply, error) {
	// The lock outlasts a try like the last one, and costs little if this process dies holding it.
	lastTry := min(time.Since(u.sentAt), u.store.timeout())
	lockMillis := 2*lastTry.Milliseconds() + 20
	ttlMillis := max(1, ttl.Milliseconds())
	sum := sha1.Sum(old)

	reply, err := u.send(ctx, swapScript, u.id, lockMillis, hex.EncodeToString(sum[:]), value, ttlMillis, new(sendCounter))
	for err == nil && reply.is("busy") && !u.timeIsUp() {
		time.Sleep(rand.N(lockPoll))
		reply, err = u.send(ctx, lockScript, u.id, lockMillis)
	}
	return reply, err
}

func (u *update) timeIsUp() bool { return !time.Now().Before(u.giveUpAt) }

// send takes go-redis's untyped arguments.
func (u *update) send(ctx context.Context, script string, args ...any) (reply, error) {
	u.sentAt = time.Now()
	return u.store.eval(ctx, script, u.keys, args...)
}

// A reply is a script's result: one word, or a value with the time in seconds and microseconds.
type reply []string

func (r reply) is(word string) bool { return len(r) == 1 && r[0] == word }

// valueAndTime returns a nil value for a key that does not exist.
func (r reply) valueAndTime() (value []byte, now time.Time, err error) {
	if len(r) != 3 {
		return nil, time.Time{}, fmt.Errorf("a reply has %d parts, not 3", len(r))
	}
	if r[0] != "" {
		value = []byte(r[0])
	}
	seconds, _ := strconv.ParseInt(r[1], 10, 64)
	micros, _ := strconv.ParseInt(r[2], 10, 64)
	return value, time.Unix(seconds, micros*1000), nil
}
