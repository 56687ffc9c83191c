package ledger

import (
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
)

const normalLane = 1

// halfSpent returns a ledger that knows that its 60 requests reset on the minute,
// and has sent 30 of them as the second minute began.
func halfSpent() *Ledger {
	var l Ledger
	for _, start := range []float64{0, 60} {
		for i := range int64(30) {
			reading := left(Requests, 60, 59-i)
			reading.Reset = time.Minute
			l.call(start, start, Attempt{}, served(reading))
		}
	}
	return &l
}

func TestRoomIsLeftForOthers(t *testing.T) {
	var (
		high    = Attempt{}
		hurried = Attempt{Lane: normalLane, Timeout: 30 * time.Second}
		burst   = Attempt{Lane: normalLane, Queued: true}
		backlog = Attempt{Lane: normalLane, Queued: true, Backlogged: true}
		low     = Attempt{Lane: lowLane, Backlogged: true}
	)
	slack := func(a *Attempt) { a.Slack = Slack{Known: true, MaxWait: 14 * time.Second, Age: 2 * time.Second} }
	others := func(o Others) Attempt { return Attempt{Lane: normalLane, Others: o} }
	for name, c := range map[string]struct {
		seen    []Attempt
		attempt Attempt
		want    float64
	}{
		"a backlog alone takes all":        {attempt: backlog, want: 0},
		"a low priority never does":        {attempt: low, want: 29},
		"but for its deadline":             {attempt: low.with(slack), want: 5},
		"unless it is overdue":             {attempt: low.with(func(a *Attempt) { a.Overdue = true }), want: 0},
		"a backlog is spread evenly":       {seen: []Attempt{high}, attempt: backlog, want: 29},
		"for half of what it can wait":     {seen: []Attempt{high}, attempt: backlog.with(slack), want: 5},
		"a burst has half at once":         {seen: []Attempt{high}, attempt: burst, want: 0},
		"not for the same priority":        {seen: []Attempt{burst}, attempt: backlog, want: 0},
		"not for a lower one":              {seen: []Attempt{low}, attempt: backlog, want: 0},
		"for a call that cannot wait":      {seen: []Attempt{hurried}, attempt: backlog, want: 29},
		"but not by another such call":     {seen: []Attempt{hurried}, attempt: backlog.with(func(a *Attempt) { a.Timeout = hurried.Timeout }), want: 0},
		"nor for a long timeout":           {seen: []Attempt{{Lane: normalLane, Timeout: time.Hour}}, attempt: backlog, want: 0},
		"for other tenants":                {attempt: backlog.with(func(a *Attempt) { a.Others.Tenants = true }), want: 29},
		"for newcomers":                    {attempt: others(Others{Newcomers: 2}), want: 29},
		"but not if few are coming":        {attempt: others(Others{Newcomers: 0.2}), want: 0},
		"for a pool that would time out":   {attempt: others(Others{Pool: Pool{Workers: 10, MaxWait: 20 * time.Second}}), want: 19},
		"not for one that no pace serves":  {attempt: others(Others{Pool: Pool{Workers: 30, MaxWait: 20 * time.Second}}), want: 0},
		"nor for one that can wait anyway": {attempt: others(Others{Pool: Pool{Workers: 60, MaxWait: 2 * time.Minute}}), want: 0},
	} {
		l := halfSpent()
		for _, a := range c.seen {
			l.Arrive(at(60), a)
		}
		d := l.Check(at(61), defaults, c.attempt)
		assert.InDelta(t, c.want, d.Wait.Seconds(), 0.25, name) // The window may have begun when the first call arrived.
		assert.Equal(t, c.want > 0, d.Limit == RoomKept, name)
	}
}

func TestALowPriorityThatIsOutOfTimeStillLeavesATenth(t *testing.T) {
	outOfTime := Attempt{Lane: lowLane, Slack: Slack{Known: true}}
	assert.True(t, usedUp(53).Check(at(1), defaults, outOfTime).Goes())
	assert.Equal(t, RoomKept, usedUp(55).Check(at(1), defaults, outOfTime).Limit)
}

func TestALowPriorityThatIsOutOfTimeLeavesHalfOnceUsersHaveCome(t *testing.T) {
	for used, goes := range map[int64]bool{29: true, 32: false} {
		l := usedUp(used)
		l.Arrive(at(0), Attempt{})
		assert.Equal(t, goes, l.Check(at(1), defaults, Attempt{Lane: lowLane, Slack: Slack{Known: true}}).Goes(), "%d used", used)
		assert.True(t, l.Check(at(1), defaults, Attempt{Lane: normalLane, Slack: Slack{Known: true}}).Goes(), "normal priority leaves a tenth")
	}
}

func TestALimitThatIsSpentIsNamedBeforeKeptRoom(t *testing.T) {
	assert.Equal(t, "requests per minute", usedUp(60).Check(at(1), defaults, Attempt{Lane: lowLane}).Limit)
}

func TestRoomIsKeptForTheLargestUrgentPrompt(t *testing.T) {
	for name, c := range map[string]struct {
		prompts []int64 // five minutes apart
		want    float64
	}{
		"none":                  {want: 0},
		"the larger of two":     {prompts: []int64{9000, 2000}, want: 9},
		"not one of long ago":   {prompts: []int64{9000, 2000, 2000, 2000, 2000}, want: 2},
		"the next largest then": {prompts: []int64{9000, 2000, 7000, 2000, 2000}, want: 7},
		"a quarter at the most": {prompts: []int64{50_000}, want: 15},
	} {
		l := spent(2)
		for i, prompt := range c.prompts {
			l.Arrive(at(float64(300*(i+1-len(c.prompts)))+35), costs(prompt))
		}
		// The call itself fits just now, and a second gives back 1,000 tokens.
		assertWait(t, c.want, l.Check(at(65), defaults, costs(5000).with(func(a *Attempt) { a.Lane = lowLane })), name)
	}
}

func TestOnlyTheFirstArrivalsOfAFloodAreNews(t *testing.T) {
	var l Ledger
	assert.True(t, l.Arrive(at(0), costs(100)))
	assert.False(t, l.Arrive(at(0.5), costs(100)))
	assert.True(t, l.Arrive(at(0.5), costs(200)), "a larger one is")
	assert.True(t, l.Arrive(at(1), costs(100)), "and so is one a second")
	assert.False(t, l.Arrive(at(9), Attempt{Lane: lowLane}), "nobody leaves room for a low priority")
}
