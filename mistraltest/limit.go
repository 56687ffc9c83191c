package mistraltest

import "time"

// A Limit caps what each model may use in a window.
type Limit struct {
	Resource Resource
	Max      int64
	Window   time.Duration // a minute by default; 30 days is named a month
	Law      Law

	// Hidden keeps the limit out of every header, so that its 429s are bare.
	Hidden bool
	// AllModels makes all models share the limit.
	AllModels bool
}

func (l Limit) shown() bool { return !l.Hidden && l.Resource != InFlight }

// A Resource is what a [Limit] counts.
type Resource string

// The resources, as headers spell them. Every call to a model uses a request,
// and one of the others. It is refused unless its prompt, or all of its pages,
// seconds or characters, fit in what is left.
const (
	Requests     Resource = "req"
	Tokens       Resource = "tokens"
	Pages        Resource = "ocr-pages"        // of OCR
	AudioSeconds Resource = "audio-seconds"    // of transcription
	Characters   Resource = "input-characters" // of speech
)

// InFlight counts the calls that the server has admitted and not yet finished.
// A limit on it is always hidden, and its Window and Law mean nothing.
const InFlight Resource = "in-flight"

// A Law is how a window gives back what was spent. Calendar windows follow the
// server's clock, and anchored ones start with the first call. A fixed window
// empties at once; a weighted one counts the window before, less and less.
type Law int

// The laws.
const (
	CalendarFixed Law = iota
	CalendarWeighted
	AnchoredFixed
	AnchoredWeighted
	Rolling // each spend comes back exactly one window later
)

// PerMinute returns limits under the laws seen since August 2026.
func PerMinute(requests, tokens int64) []Limit {
	return []Limit{
		{Resource: Requests, Max: requests, Law: CalendarFixed},
		{Resource: Tokens, Max: tokens, Law: CalendarWeighted},
	}
}
