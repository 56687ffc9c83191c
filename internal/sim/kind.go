package sim

// Callers says how a situation's calls are made.
type Callers string

// Trouble says what goes wrong on a situation's server.
type Trouble string

const (
	patientPool     Callers = "A pool, no timeouts"
	timedPool       Callers = "A pool with timeouts"
	patientArrivals Callers = "Random arrivals, no timeouts"
	timedArrivals   Callers = "Random arrivals with timeouts, within the quota"
	timedOverload   Callers = "Random arrivals with timeouts, above the quota"

	noTrouble    Trouble = "Healthy server"
	outage       Trouble = "An outage"
	someFailures Trouble = "Some attempts fail"
	badInputs    Trouble = "Only bad inputs fail"
)

// AllCallers and AllTroubles list the values that a [Kind] can have.
var (
	AllCallers  = []Callers{patientPool, timedPool, patientArrivals, timedArrivals, timedOverload}
	AllTroubles = []Trouble{noTrouble, outage, someFailures, badInputs}
)

// A Kind groups situations that are alike, for a report.
type Kind struct {
	Callers Callers
	Trouble Trouble
}

// Kind returns the one kind that s belongs to.
func (s Situation) Kind() Kind { return Kind{s.callers(), s.trouble()} }

func (s Situation) callers() Callers {
	switch {
	case s.Workers > 0 && s.timeout == 0:
		return patientPool
	case s.Workers > 0:
		return timedPool
	case s.timeout == 0:
		return patientArrivals
	case s.demand <= 1:
		return timedArrivals
	}
	return timedOverload
}

func (s Situation) trouble() Trouble {
	switch {
	case s.spell.Share == 1:
		return outage
	case s.spell.Share > 0:
		return someFailures
	case s.badShare > 0:
		return badInputs
	}
	return noTrouble
}
