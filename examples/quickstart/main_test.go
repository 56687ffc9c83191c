package main

import (
	"io"
	"net/http"
	"testing"

	"github.com/stretchr/testify/assert"

	"github.com/mistralrate/mistralrate"
)

func TestOnlyTheBatchWithoutTheTransportLosesCalls(t *testing.T) {
	assert.Positive(t, sendBatch(io.Discard, "", http.DefaultTransport).lost)
	with := sendBatch(io.Discard, "", mistralrate.NewTransport(nil))
	assert.Equal(t, calls, with.served)
	assert.Zero(t, with.lost)
}
