package sim

import "slices"

// A report groups situations by their callers, their trouble and their quirks.
const (
	patientPool     = "A pool, no timeouts"
	timedPool       = "A pool with timeouts"
	patientArrivals = "Random arrivals, no timeouts"
	timedArrivals   = "Random arrivals with timeouts, within the quota"
	timedOverload   = "Random arrivals with timeouts, above the quota"

	noTrouble    = "Healthy server"
	outage       = "An outage"
	someFailures = "Some attempts fail"
	badInputs    = "Only bad inputs fail"
)

// AllKinds lists the names that [Situation.Kinds] can return.
func AllKinds() []string {
	callers := []string{patientPool, timedPool, patientArrivals, timedArrivals, timedOverload}
	troubles := []string{noTrouble, outage, someFailures, badInputs}
	return slices.Concat(callers, troubles, allQuirks)
}

// Kinds names the situation's callers, its trouble, and any quirks.
func (s Situation) Kinds() []string {
	return append([]string{s.callers(), s.trouble()}, s.quirkKinds...)
}

// IsPatientPool reports whether the job is a pool's, and has no timeouts.
func (s Situation) IsPatientPool() bool { return s.callers() == patientPool }

func (s Situation) callers() string {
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

func (s Situation) trouble() string {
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
