package telemetry

import (
	"context"
	"log/slog"
)

// UnusedOption logs that a transport was given an option for a layer that it lacks.
func (r *Recorder) UnusedOption(name string) {
	r.log.write(context.Background(), slog.LevelWarn, "no layer uses an option", slog.String("option", name))
}
