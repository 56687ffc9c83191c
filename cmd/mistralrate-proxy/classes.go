package main

import (
	"errors"
	"fmt"
	"net/http"
	"strconv"

	"github.com/mistralrate/mistralrate"
)

// classes are the statuses whose meaning the operator has stated.
type classes map[int]mistralrate.Class

func (c classes) defineFlags(f flagSet) {
	f.list("rejected-statuses", "`statuses` that blame the request: they are returned at once, and hold no other call, as in 500,502",
		c.adder(mistralrate.ClassRejected))
	f.list("busy-statuses", "`statuses` that mean the upstream did no work: any call that gets one is sent again, as in 409,498",
		c.adder(mistralrate.ClassBusy))
}

func (c classes) adder(class mistralrate.Class) func(string) error {
	return func(text string) error {
		status, err := strconv.Atoi(text)
		if err != nil || status < 400 || status > 599 {
			return errors.New("want statuses from 400 to 599 between commas, such as 500,502")
		}
		if other, listed := c[status]; listed && other != class {
			return fmt.Errorf("want %d in only one of -rejected-statuses and -busy-statuses", status)
		}
		c[status] = class
		return nil
	}
}

// classify leaves a status that is not listed to the transport.
func (c classes) classify(resp *http.Response, _ []byte) mistralrate.Class { return c[resp.StatusCode] }
