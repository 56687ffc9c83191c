package main

import (
	"errors"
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

func whole[T int | int64](least T) parser[T] {
	return func(text string) (T, error) {
		wide, err := strconv.ParseInt(text, 0, 64)
		n := T(wide)
		overflowed := int64(n) != wide
		if err != nil || overflowed || n < least {
			return 0, fmt.Errorf("want a whole number from %d, in digits alone, such as 5000", least)
		}
		return n, nil
	}
}

func mebibytes(least int64) parser[int64] {
	const most = 1 << 30
	return func(text string) (int64, error) {
		n, err := whole(least)(text)
		if err != nil || n > most {
			return 0, fmt.Errorf("want a whole number of MiB from %d to %d, such as 512", least, most)
		}
		return n, nil
	}
}

func duration(least time.Duration) parser[time.Duration] {
	return func(text string) (time.Duration, error) {
		d, err := time.ParseDuration(text)
		if err != nil || d < least {
			return 0, fmt.Errorf("want a duration from %v, with its unit, such as 30s or 5m", least)
		}
		return d, nil
	}
}

func oneOf(choices ...string) parser[string] {
	return func(text string) (string, error) {
		text = strings.ToLower(text)
		if !slices.Contains(choices, text) {
			return "", fmt.Errorf("want one of %s", strings.Join(choices, ", "))
		}
		return text, nil
	}
}

func rate(text string) (float64, error) {
	n, err := strconv.ParseFloat(text, 64)
	finite := !math.IsNaN(n) && !math.IsInf(n, 0)
	if err != nil || !finite || n < 0 {
		return 0, errors.New("want a number from 0, such as 5 or 0.5")
	}
	return n, nil
}

func hostPort(text string) (string, error) {
	if _, _, err := net.SplitHostPort(text); err != nil {
		return "", errors.New("want a host and port, such as 127.0.0.1:8787 or :8787")
	}
	return text, nil
}

func logLevel(text string) (slog.Level, error) {
	var level slog.Level
	if err := level.UnmarshalText([]byte(text)); err != nil {
		return 0, errors.New("want one of debug, info, warn, error")
	}
	return level, nil
}

func allowedHost(text string) (string, error) {
	name := hostName(text)
	if name == "" || strings.ContainsAny(text, `/*;"'`) {
		return "", errors.New("want whole names between commas, with no scheme or wildcard, such as proxy.internal")
	}
	return name, nil
}

// split returns the items of a list, trimmed, without the empty ones.
func split(list, separator string) []string {
	var items []string
	for item := range strings.SplitSeq(list, separator) {
		item = strings.TrimSpace(item)
		if item != "" {
			items = append(items, item)
		}
	}
	return items
}
