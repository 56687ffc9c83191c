package wire

import (
	"errors"
	"fmt"
	"io"
	"time"
)

// A Result is all that is known of an answer once its body has ended.
// The charge, the spans, Stats and the log all go by it.
type Result struct {
	Ending Ending
	Err    error // why it failed, or the cancel by which it was left

	Usage
	Names
	FinishReasons []string  // of the first maxChoices choices
	Streamed      int64     // about how many tokens a stream has brought
	FirstContent  time.Time // when the first event came, or the JSON was whole; zero if neither did
}

const maxChoices = 16

// Names are what an answer calls itself, its model and its conversation. Any may be empty.
type Names struct {
	ID           string
	Model        string
	Conversation string
}

// An Ending says how an answer ended.
type Ending int

// The endings.
const (
	Finished Ending = iota // the server said all that it had to say
	Failed                 // the answer reported an error, broke, stopped short or ran out of time
	Left                   // the caller closed or cancelled it before it had finished
)

// The errors of a [Result].
var (
	ErrInAnswer   = errors.New("the answer reported an error")
	ErrUnfinished = errors.New("the answer stopped before it had finished")
	ErrBroken     = errors.New("the answer broke off") // wraps the error that its reader got
)

// errNoContent is the [Failure] of a 200 that brought less than its JSON or its first event.
var errNoContent = fmt.Errorf("the answer ended before its content: %w", io.ErrUnexpectedEOF)
