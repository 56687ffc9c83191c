package main

import (
	"fmt"
	"log/slog"
	"math"
	"net"
	"slices"
	"strconv"
	"strings"
	"time"
)

// A parser reads a flag's value. Its error says what a good one looks like.
type parser[T any] func(text string) (T, error)

// want is nil if ok, and otherwise describes a good value. Its arguments are fmt.Errorf's.
func want(ok bool, format string, args ...any) error {
	if ok {
		return nil
	}
	return fmt.Errorf("want "+format, args...)
}

func whole[T int | int64](least T) parser[T] {
	return func(text string) (T, error) {
		n, err := strconv.ParseInt(text, 0, 64)
		return T(n), want(err == nil && int64(T(n)) == n && T(n) >= least, "a whole number from %d, in digits alone, such as 5000", least)
	}
}

func mebibytes(least int64) parser[int64] {
	const most = 1 << 30
	return func(text string) (int64, error) {
		n, err := whole(least)(text)
		return n, want(err == nil && n <= most, "a whole number of MiB from %d to %d, such as 512", least, most)
	}
}

func duration(least time.Duration) parser[time.Duration] {
	return func(text string) (time.Duration, error) {
		d, err := time.ParseDuration(text)
		return d, want(err == nil && d >= least, "a duration from %v, with its unit, such as 30s or 5m", least)
	}
}

func oneOf(choices ...string) parser[string] {
	return func(text string) (string, error) {
		text = strings.ToLower(text)
		return text, want(slices.Contains(choices, text), "one of %s", strings.Join(choices, ", "))
	}
}

func rate(text string) (float64, error) {
	n, err := strconv.ParseFloat(text, 64)
	return n, want(err == nil && n >= 0 && !math.IsInf(n, 0), "a number from 0, such as 5 or 0.5")
}

func hostPort(text string) (string, error) {
	_, _, err := net.SplitHostPort(text)
	return text, want(err == nil, "a host and port, such as 127.0.0.1:8787 or :8787")
}

func logLevel(text string) (level slog.Level, _ error) {
	err := level.UnmarshalText([]byte(text))
	return level, want(err == nil, "one of debug, info, warn, error")
}

func allowedHost(text string) (string, error) {
	name := hostName(text)
	return name, want(name != "" && !strings.ContainsAny(text, `/*;"'`), "whole names between commas, with no scheme or wildcard, such as proxy.internal")
}

// split returns the items of a list, trimmed, without the empty ones.
func split(list, separator string) (items []string) {
	for item := range strings.SplitSeq(list, separator) {
		if item = strings.TrimSpace(item); item != "" {
			items = append(items, item)
		}
	}
	return items
}
