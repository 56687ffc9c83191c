package main

import (
	"errors"
	"flag"
	"fmt"
	"io"
	"strconv"
	"strings"
)

const variablePrefix = "MISTRALRATE_"

// A flagSet has flags that can also come from the environment.
type flagSet struct{ *flag.FlagSet }

func newFlagSet() flagSet {
	f := flag.NewFlagSet("mistralrate-proxy", flag.ContinueOnError)
	f.SetOutput(io.Discard)
	return flagSet{FlagSet: f}
}

// bind adds a flag that sets *p, whose present value is the default.
func bind[T comparable](f flagSet, p *T, parse parser[T], name, usage string) {
	f.Func(name, usage, func(text string) (err error) {
		*p, err = parse(text)
		return err
	})
	var zero T
	if *p != zero {
		f.Lookup(name).DefValue = fmt.Sprint(*p)
	}
}

func (f flagSet) toggle(p *bool, name, usage string) {
	f.BoolFunc(name, usage, func(text string) error {
		on, err := strconv.ParseBool(text)
		if err != nil {
			return errors.New("want true or false")
		}
		*p = on
		return nil
	})
}

// list adds a flag whose value is items between commas or spaces. It may be repeated.
func (f flagSet) list(name, usage string, add func(item string) error) {
	f.Func(name, usage, func(text string) error {
		for item := range strings.FieldsSeq(strings.ReplaceAll(text, ",", " ")) {
			if err := add(item); err != nil {
				return err
			}
		}
		return nil
	})
}

// perModel adds a flag whose value is MODEL=ITEM,ITEM. It may be repeated, or
// hold several such entries between semicolons, as its variable has to.
func (f flagSet) perModel(name, usage, example string, add func(model string, items []string) error) {
	f.Func(name, usage+", as in "+example+"; repeatable", func(text string) error {
		for _, entry := range split(text, ";") {
			model, list, _ := strings.Cut(entry, "=")
			model = strings.TrimSpace(model)
			items := split(list, ",")
			if model == "" || len(items) == 0 || strings.Contains(list, "=") {
				return fmt.Errorf("want the form %s, with a semicolon before another model", example)
			}
			if err := add(model, items); err != nil {
				return err
			}
		}
		return nil
	})
}

// synonyms pairs the two names of one flag.
var synonyms = map[string]string{"store-required": "redis-required", "redis-required": "store-required"}

// given reports whether the flag has been set, under either of its names.
func (f flagSet) given(name string) bool {
	found := false
	f.Visit(func(set *flag.Flag) {
		if set.Name == name || set.Name == synonyms[name] {
			found = true
		}
	})
	return found
}

// readEnvironment sets the flags that the command line left out, and returns
// the variables that have the prefix and no flag. An empty variable is unset.
func (f flagSet) readEnvironment(environ []string) (strays []string, _ error) {
	for _, entry := range environ {
		variable, value, _ := strings.Cut(entry, "=")
		value = strings.TrimSpace(value)
		name, ours := flagNameOf(variable)
		if !ours || value == "" || f.given(name) {
			continue
		}
		if name == "version" {
			continue // Images and scripts use that variable to pin a release.
		}
		if f.Lookup(name) == nil {
			strays = append(strays, variable)
			continue
		}
		if err := f.Set(name, value); err != nil {
			return nil, fmt.Errorf("invalid value %q for %s: %w", value, variable, err)
		}
	}
	return strays, nil
}

// flagNameOf turns MISTRALRATE_MAX_WAIT, in any case, into max-wait.
func flagNameOf(variable string) (name string, ok bool) {
	suffix, ok := strings.CutPrefix(strings.ToUpper(variable), variablePrefix)
	return strings.ToLower(strings.ReplaceAll(suffix, "_", "-")), ok
}
