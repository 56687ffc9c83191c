package main

import (
	"io"
	"net/http"
	"testing"
	"testing/synctest"

	"github.com/stretchr/testify/assert"

	"github.com/mistralrate/mistralrate"
	"github.com/mistralrate/mistralrate/examples/internal/demo"
)

func TestOnlyTheBatchWithoutTheTransportLosesCalls(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		client := func(transport http.RoundTripper) demo.Client {
			return demo.Client{HTTP: &http.Client{Transport: transport}, URL: "http://127.0.0.1", Model: demo.Model}
		}
		api := newAPI()
		assert.Equal(t, calls-limit, sendBatch(io.Discard, "", api, client(api)).lost)

		api = newAPI()
		with := sendBatch(io.Discard, "", api, client(mistralrate.NewTransport(api)))
		assert.Equal(t, calls, with.served)
		assert.Zero(t, with.lost)
	})
}

func TestNoCallIsLostOverASocket(t *testing.T) {
	if testing.Short() {
		t.Skip("waits out real windows")
	}
	with := try("", mistralrate.NewTransport(nil))
	assert.Equal(t, calls, with.served)
	assert.Zero(t, with.lost)
}
