package main

import (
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
	return flagSet{f}
}

// bind adds a flag that sets *p, whose present value is the default.
func bind[T comparable](f flagSet, p *T, parse parser[T], name, usage string) {
	f.Func(name, usage, func(text string) (err error) {
		*p, err = parse(text)
		return err
	})
	if *p != *new(T) {
		f.Lookup(name).DefValue = fmt.Sprint(*p)
	}
}

func (f flagSet) toggle(p *bool, name, usage string) {
	f.BoolFunc(name, usage, func(text string) (err error) {
		*p, err = strconv.ParseBool(text)
		return want(err == nil, "true or false")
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
			model, items := strings.TrimSpace(model), split(list, ",")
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

func (f flagSet) given(name string) (yes bool) {
	f.Visit(func(set *flag.Flag) { yes = yes || set.Name == name || set.Name == synonyms[name] })
	return yes
}

// readEnvironment sets the flags that the command line left out, and returns
// the variables that have the prefix and no flag. An empty variable is unset.
func (f flagSet) readEnvironment(environ []string) (strays []string, _ error) {
	for _, entry := range environ {
		variable, value, _ := strings.Cut(entry, "=")
		suffix, ours := strings.CutPrefix(strings.ToUpper(variable), variablePrefix)
		name, value := strings.ToLower(strings.ReplaceAll(suffix, "_", "-")), strings.TrimSpace(value)
		switch {
		case !ours || value == "" || f.given(name):
		case name == "version": // images and scripts use that variable to pin a release
		case f.Lookup(name) == nil:
			strays = append(strays, variable)
		default:
			if err := f.Set(name, value); err != nil {
				return nil, fmt.Errorf("invalid value %q for %s: %w", value, variable, err)
			}
		}
	}
	return strays, nil
}
