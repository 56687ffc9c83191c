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
	queued, inFlight, paused, storeUp metric.Int64ObservableGauge
	limit, remaining                  metric.Float64ObservableGauge
	labels                            *labels
	registry                          weak.Pointer[quota.Registry] // a Transport has no Close, so the provider must not keep it alive
}

// Observe reports on registry whenever metrics are collected, for as long as it lives.
func (m *metrics) Observe(registry *quota.Registry) {
	g := &gauges{labels: m.labels, registry: weak.Make(registry)}
	var errs [6]error
	g.queued, errs[0] = m.meter.Int64ObservableGauge("mistralrate.queue.depth", metric.WithUnit("{call}"),
		metric.WithDescription("Calls waiting in the queue."))
	g.inFlight, errs[1] = m.meter.Int64ObservableGauge("mistralrate.in_flight", metric.WithUnit("{call}"),
		metric.WithDescription("Calls sent whose bodies have not ended."))
	g.storeUp, errs[2] = m.meter.Int64ObservableGauge("mistralrate.store.up",
		metric.WithDescription("1 while quotas are shared, 0 while the store fails."))
	g.limit, errs[3] = m.meter.Float64ObservableGauge("mistralrate.quota.limit",
		metric.WithDescription("The size of a limit."))
	g.remaining, errs[4] = m.meter.Float64ObservableGauge("mistralrate.quota.remaining",
		metric.WithDescription("What is left of a limit."))
	g.paused, errs[5] = m.meter.Int64ObservableGauge("mistralrate.quota.paused", metric.WithUnit("{quota}"),
		metric.WithDescription("Quotas whose queue is held until the server serves again."))
	registration, err := m.meter.RegisterCallback(g.collect, g.queued, g.inFlight, g.paused, g.storeUp, g.limit, g.remaining)
	if err := errors.Join(append(errs[:], err)...); err != nil {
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

	// Quotas that share a label are summed, and show their tightest limit.
	queued, inFlight := map[attribute.KeyValue]int{}, map[attribute.KeyValue]int{}
	paused := map[attribute.Set]int64{}
	tightest := map[attribute.Set]ledger.Level{}
	note := func(level ledger.Level, attrs ...attribute.KeyValue) {
		set := attribute.NewSet(append(attrs,
			g.labels.of(keyResource, level.Resource), g.labels.of(keyWindow, level.Window), keySource.String(level.Source))...)
		if other, ok := tightest[set]; !ok || level.Remaining < other.Remaining {
			tightest[set] = level
		}
	}
	for _, q := range snapshot.Quotas {
		model := g.labels.of(keyModel, q.Model)
		queued[model] += q.Queued
		inFlight[model] += q.InFlight
		if q.Paused != "" {
			paused[attribute.NewSet(model, keyCause.String(string(q.Paused)))]++
		}
		for _, level := range q.Levels {
			note(level, model)
		}
	}
	if snapshot.Budget != nil {
		note(*snapshot.Budget)
	}
	for model := range queued {
		o.ObserveInt64(g.queued, int64(queued[model]), metric.WithAttributes(model))
		o.ObserveInt64(g.inFlight, int64(inFlight[model]), metric.WithAttributes(model))
	}
	for set, quotas := range paused {
		o.ObserveInt64(g.paused, quotas, metric.WithAttributeSet(set))
	}
	for set, level := range tightest {
		o.ObserveFloat64(g.limit, level.Limit, metric.WithAttributeSet(set))
		o.ObserveFloat64(g.remaining, level.Remaining, metric.WithAttributeSet(set))
	}
	return nil
}
