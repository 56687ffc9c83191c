package redisstore

import (
	"strconv"
	"sync/atomic"
)

// An update is optimistic: it reads a value, and swaps it if it is unchanged. One that loses
// that race takes a short lock, and until it writes, the others lose. So it wins its
// next try, however far from Redis it is.

// lockSuffix turns a value's key into its lock's. Every release must agree on it.
const lockSuffix = ":turn"

// The scripts are short and are sent whole, so loading them never costs a round trip.
// They share their keys, and as many of these arguments as each needs:
//
//	KEYS[1]  the value
//	KEYS[2]  its lock
//	ARGV[1]  the update's id, which is when it began, in microseconds
//	ARGV[2]  how long to hold the lock, in milliseconds
//	ARGV[3]  the SHA-1 of the value that was read
//	ARGV[4]  the new value, or nothing if the lock is only to be released
//	ARGV[5]  its time to live, in milliseconds
//	ARGV[6]  how often the client has sent this command
const (
	// readScript replies with the value and the time.
	readScript = `
local now = redis.call('TIME')
return {redis.call('GET', KEYS[1]) or '', tostring(now[1]), tostring(now[2])}
`
	// lockScript takes the lock and reads, or replies 'busy'. Taking the lock from its
	// holder wastes that one's try, so only an update that is 100 ms older does.
	lockScript = `
local holder = redis.call('GET', KEYS[2])
local heldByAnother = holder and holder ~= ARGV[1]
if heldByAnother and tonumber(holder) < tonumber(ARGV[1]) + 100000 then
	return {'busy'}
end
redis.call('SET', KEYS[2], ARGV[1], 'PX', ARGV[2])
` + readScript

	// swapScript writes the new value and replies 'done', or has lost the race and goes on as
	// lockScript. If the command is resent and its value is there, only the reply was lost.
	swapScript = `
local value = redis.call('GET', KEYS[1]) or ''
local holder = redis.call('GET', KEYS[2])
local alreadyWritten = ARGV[6] ~= '1' and value == ARGV[4]
local mustWrite = ARGV[4] ~= '' and not alreadyWritten
local mayWrite = (not holder or holder == ARGV[1]) and redis.sha1hex(value) == ARGV[3]
if mayWrite or not mustWrite then
	if mustWrite then
		redis.call('SET', KEYS[1], ARGV[4], 'PX', ARGV[5])
	end
	if holder == ARGV[1] then
		redis.call('DEL', KEYS[2])
	end
	return {'done'}
end
` + lockScript
)

// A sendCounter is an argument that tells how often the client has sent its
// command. It can, because go-redis encodes the arguments anew for each retry.
type sendCounter struct{ n atomic.Int64 }

func (c *sendCounter) MarshalBinary() ([]byte, error) {
	return strconv.AppendInt(nil, c.n.Add(1), 10), nil
}
