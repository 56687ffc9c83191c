package telemetry

import (
	"context"
	"errors"
	"runtime"
	"weak"

	"go.opentelemetry.io/otel"
	"go.opentelemetry.io/otel/attribute"
	"go.opentelemetry.io/otel/metric"

	"github.com/mistralrate/mistralrate/internal/ledger"
	"github.com/mistralrate/mistralrate/internal/quota"
)

// gauges report a registry's state whenever metrics are collected.
type gauges struct {
	queued    metric.Int64ObservableGauge
	inFlight  metric.Int64ObservableGauge
	paused    metric.Int64ObservableGauge
	storeUp   metric.Int64ObservableGauge
	limit     metric.Float64ObservableGauge
	remaining metric.Float64ObservableGauge

	labels   *labels
	registry weak.Pointer[quota.Registry] // A Transport has no Close, so the provider must not keep it alive.
}

// Observe reports on registry whenever metrics are collected, for as long as it lives.
func (m *metrics) Observe(registry *quota.Registry) {
	maker := instrumentMaker{meter: m.meter}
	g := &gauges{
		queued:    maker.intGauge("mistralrate.queue.depth", "{call}", "Calls waiting in the queue."),
		inFlight:  maker.intGauge("mistralrate.in_flight", "{call}", "Calls sent whose bodies have not ended."),
		paused:    maker.intGauge("mistralrate.quota.paused", "{quota}", "Quotas whose queue is held until the server serves again."),
		storeUp:   maker.intGauge("mistralrate.store.up", "", "1 while quotas are shared, 0 while the store fails."),
		limit:     maker.floatGauge("mistralrate.quota.limit", "The size of a limit."),
		remaining: maker.floatGauge("mistralrate.quota.remaining", "What is left of a limit."),
		labels:    m.labels,
		registry:  weak.Make(registry),
	}
	registration, err := m.meter.RegisterCallback(g.collect, g.queued, g.inFlight, g.paused, g.storeUp, g.limit, g.remaining)
	if err := errors.Join(maker.err, err); err != nil {
		otel.Handle(err)
		return
	}
	runtime.AddCleanup(registry, func(r metric.Registration) { _ = r.Unregister() }, registration)
}

func (g *gauges) collect(_ context.Context, o metric.Observer) error {
	registry := g.registry.Value()
	if registry == nil {
		return nil
	}
	snapshot := registry.Snapshot()
	if registry.Store != nil {
		up := int64(1)
		if snapshot.StoreErr != nil {
			up = 0
		}
		o.ObserveInt64(g.storeUp, up)
	}
	g.observeCalls(o, snapshot.Quotas)
	g.observeLimits(o, snapshot)
	return nil
}

// sums adds up the counts of the quotas that have the same attributes.
type sums map[attribute.Set]int

func (s sums) add(n int, attrs ...attribute.KeyValue) { s[attribute.NewSet(attrs...)] += n }

func (s sums) observe(o metric.Observer, gauge metric.Int64ObservableGauge) {
	for attrs, sum := range s {
		o.ObserveInt64(gauge, int64(sum), metric.WithAttributeSet(attrs))
	}
}

func (g *gauges) observeCalls(o metric.Observer, quotas []quota.Status) {
	queued := sums{}
	inFlight := sums{}
	paused := sums{}
	for _, q := range quotas {
		model := g.labels.of(keyModel, q.Model)
		for lane, calls := range q.QueuedByLane {
			queued.add(calls, model, priorities[lane])
		}
		inFlight.add(q.InFlight, model)
		if q.Paused != "" {
			paused.add(1, model, keyCause.String(string(q.Paused)))
		}
	}
	queued.observe(o, g.queued)
	inFlight.observe(o, g.inFlight)
	paused.observe(o, g.paused)
}

// observeLimits shows, of the limits that have the same attributes, the one that has least left.
func (g *gauges) observeLimits(o metric.Observer, snapshot quota.Snapshot) {
	tightest := map[attribute.Set]ledger.Level{}
	note := func(level ledger.Level, attrs ...attribute.KeyValue) {
		attrs = append(attrs,
			g.labels.of(keyResource, level.Resource),
			g.labels.of(keyWindow, level.Window),
			keySource.String(level.Source))
		set := attribute.NewSet(attrs...)
		if other, ok := tightest[set]; !ok || level.Remaining < other.Remaining {
			tightest[set] = level
		}
	}
	for _, q := range snapshot.Quotas {
		for _, level := range q.Levels {
			note(level, g.labels.of(keyModel, q.Model))
		}
	}
	if snapshot.Budget != nil {
		note(*snapshot.Budget)
	}
	for set, level := range tightest {
		o.ObserveFloat64(g.limit, level.Limit, metric.WithAttributeSet(set))
		o.ObserveFloat64(g.remaining, level.Remaining, metric.WithAttributeSet(set))
	}
}
