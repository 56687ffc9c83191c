package ledger

import (
	"encoding/json"
	"fmt"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

func TestOnlyShortLimitsOfTheModelHoldCallsBack(t *testing.T) {
	for name, c := range map[string]struct {
		reading Reading
		want    float64
	}{
		"a minute":         {Reading{Window: time.Minute}, 59},
		"ten seconds":      {Reading{Window: 10 * time.Second}, 9},
		"a stated reset":   {Reading{Reset: 20 * time.Second}, 19},
		"a reset in hours": {Reading{Reset: 2 * time.Hour}, 0},
		"a day":            {Reading{Window: Day}, 0},
		"a month":          {Reading{Window: MonthWindow}, 0},
		"a tool's":         {Reading{Window: time.Minute, Tool: true}, 0},
	} {
		var l Ledger
		c.reading.Resource, c.reading.Limit = Requests, 10
		l.call(0, 0, Attempt{}, served(c.reading))
		assertWait(t, c.want, l.Check(at(1), defaults, Attempt{}), name)
	}
}

func TestALimitThatAnswersLeaveOutIsLetGo(t *testing.T) {
	for minutes, want := range map[float64]struct{ holds, shown bool }{4: {true, true}, 5: {false, true}, 50: {false, false}} {
		l := usedUp(1)
		l.call(minutes*60, minutes*60, Attempt{}, served())
		assert.Equal(t, want.holds, l.Predictor.knowsLimit(), minutes)
		assert.Equal(t, want.shown, len(l.Levels(at(minutes*60), defaults, Level{})) > 0, minutes)
	}
}

func TestALateAnswerDoesNotBringBackAnOldLimit(t *testing.T) {
	l := usedUp(1)
	slow := l.Admit(at(1), defaults, Attempt{})
	l.call(2, 3, Attempt{}, served(left(Requests, 20, 17)))
	l.Observe(at(4), defaults, slow, served(left(Requests, 60, 58)))
	assert.Equal(t, []Level{{Requests, "minute", Learnt, 20, 17, 56 * time.Second}}, l.Levels(at(4), defaults, Level{}))
}

func TestAnswersInAnyOrderCountEachCallOnce(t *testing.T) {
	for _, order := range [][]int64{{1, 2, 3}, {3, 2, 1}, {3, 1, 2}, {2, 3, 1}, {1, 3, 2}, {2, 1, 3}} {
		l := spent(2)
		var attempts []Attempt
		for range order {
			attempts = append(attempts, l.Admit(at(120), defaults, costs(10_000)))
		}
		for i, place := range order { // in which the server counted it
			answer := Answer{Outcome: Served, Cost: 10_000, Readings: []Reading{left(Tokens, limit, limit-place*10_000)}}
			l.Observe(at(121+float64(i)/100), defaults, attempts[i], answer)
		}
		assert.InDelta(t, 30_000, l.Predictor.Limits(at(122))[0].Remaining, 0, order)
		assert.Zero(t, l.Predictor.Meters[0].foreignRatio(), order)
	}
}

func TestAServerCannotNameLimitsWithoutEnd(t *testing.T) {
	var l Ledger
	for i := range 2 * maxMeters {
		l.call(0, 0, Attempt{}, served(left(fmt.Sprint(i), 10, 9)))
	}
	assert.Len(t, l.Predictor.Meters, maxMeters)
}

func TestAStreamIsCountedWhenItEnds(t *testing.T) {
	l := spent(2)
	answer := Answer{Outcome: Streaming, Readings: []Reading{left(Tokens, limit, limit)}}
	a := l.Admit(at(120), defaults, costs(1000))
	l.Observe(at(121), defaults, a, answer)
	assert.InDelta(t, limit, l.Predictor.Limits(at(121))[0].Remaining, 0)
	l.Settle(at(130), defaults, a, answer, 5000)
	assert.InDelta(t, limit-5000, l.Predictor.Limits(at(130))[0].Remaining, 0)
}

func TestLimitsOutliveThePredictor(t *testing.T) {
	var l Ledger
	l.call(0, 2, costs(20_000), served(left(Tokens, limit, 40_000), Reading{Resource: Requests, Limit: 10, Remaining: 9, Reset: 30 * time.Second}))
	limits := l.Predictor.Limits(at(5))
	assert.Equal(t, []Limit{
		{Resource: Tokens, Window: time.Minute, Limit: limit, Remaining: 40_000, At: at(5)},
		{Resource: Requests, Limit: 10, Remaining: 9, At: at(5), Reset: 27 * time.Second},
	}, limits)
	relearnt := Relearn(append(limits, Limit{Resource: "absurd", Window: 1}))
	assert.Equal(t, limits, relearnt.Limits(at(5)))
}

func TestADamagedPredictorIsNotSound(t *testing.T) {
	for stored, want := range map[string]bool{`{}`: true, `{"meters":[null]}`: false, `{"meters":[{}]}`: false} {
		var p Predictor
		require.NoError(t, json.Unmarshal([]byte(stored), &p))
		assert.Equal(t, want, p.Sound(), stored)
	}
	assert.True(t, spent(2).Predictor.Sound())
}

func TestWindowName(t *testing.T) {
	for window, want := range map[time.Duration]string{0: "window", 10 * time.Second: "10-second", time.Minute: "minute", 5 * time.Minute: "5-minute", MonthWindow: "month"} {
		assert.Equal(t, want, WindowName(window))
	}
}
