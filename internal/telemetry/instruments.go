package telemetry

import (
	"errors"

	"go.opentelemetry.io/otel/metric"
)

// An instrumentMaker makes a meter's instruments, and gathers the errors for one check at the end.
type instrumentMaker struct {
	meter metric.Meter
	err   error
}

func (m *instrumentMaker) counter(name, unit, description string) metric.Int64Counter {
	counter, err := m.meter.Int64Counter(name, metric.WithUnit(unit), metric.WithDescription(description))
	m.err = errors.Join(m.err, err)
	return counter
}

func (m *instrumentMaker) secondsCounter(name, description string) metric.Float64Counter {
	counter, err := m.meter.Float64Counter(name, metric.WithUnit("s"), metric.WithDescription(description))
	m.err = errors.Join(m.err, err)
	return counter
}

func (m *instrumentMaker) secondsHistogram(name string, buckets metric.HistogramOption, description string) metric.Float64Histogram {
	histogram, err := m.meter.Float64Histogram(name, buckets, metric.WithUnit("s"), metric.WithDescription(description))
	m.err = errors.Join(m.err, err)
	return histogram
}

func (m *instrumentMaker) intGauge(name, unit, description string) metric.Int64ObservableGauge {
	gauge, err := m.meter.Int64ObservableGauge(name, metric.WithUnit(unit), metric.WithDescription(description))
	m.err = errors.Join(m.err, err)
	return gauge
}

func (m *instrumentMaker) floatGauge(name, description string) metric.Float64ObservableGauge {
	gauge, err := m.meter.Float64ObservableGauge(name, metric.WithDescription(description))
	m.err = errors.Join(m.err, err)
	return gauge
}
