package main

import (
	"cmp"
	"encoding/json"
	"errors"
	"io"
	"math"
	"net/http"
	"strconv"
	"time"

	"github.com/mistralrate/mistralrate"
)

// maxRetryAfter caps the header, since some SDKs sleep for as long as it says.
const maxRetryAfter = time.Minute

// An apiError is an answer of the proxy's own.
type apiError struct {
	status  int
	code    string
	message string
	wait    time.Duration // zero if unknown
	final   bool          // the call has been retried, or a retry is hopeless
}

func (e *apiError) Error() string { return e.message }

// kind is the error's type, in Mistral's words.
func (e *apiError) kind() string {
	switch {
	case e.status == http.StatusTooManyRequests:
		return "rate_limited"
	case e.status >= http.StatusInternalServerError:
		return "unreachable_backend"
	default:
		return "invalid_request_error"
	}
}

// setRetryHeaders tells the caller whether and when to try again.
func (e *apiError) setRetryHeaders(header http.Header) {
	if e.status == http.StatusTooManyRequests || e.status == http.StatusServiceUnavailable {
		wait := min(max(e.wait, time.Second), maxRetryAfter)
		seconds := int(math.Ceil(wait.Seconds()))
		header.Set("Retry-After", strconv.Itoa(seconds))
	}
	if e.final {
		header.Set("X-Should-Retry", "false")
	}
}

func newError(status int, code, message string) *apiError {
	return &apiError{status: status, code: code, message: "mistralrate-proxy: " + message}
}

var (
	errBadTarget = newError(http.StatusBadRequest, "bad_target",
		"use the proxy as the server's URL, not as an HTTP proxy")
	errBadPriority = newError(http.StatusBadRequest, "bad_priority",
		priorityHeader+" must be high, normal or low")
	errBadMaxRetries = newError(http.StatusBadRequest, "bad_max_retries",
		maxRetriesHeader+" must be a whole number from 0, such as 2")
	errBadMaxWait = newError(http.StatusBadRequest, "bad_max_wait",
		maxWaitHeader+" must be seconds or a duration from 0, such as 2.5 or 500ms")
	errBadTenants = newError(http.StatusBadRequest, "bad_query",
		"tenants must be a whole number, as in /stats?tenants=10")
	errBadHost = newError(http.StatusForbidden, "bad_host",
		"this route answers to localhost, an address, the machine's name and the names in -allowed-hosts")
	errTooLarge = newError(http.StatusRequestEntityTooLarge, "body_too_large",
		"the body needs more memory than -max-buffered-mib or the proxy's memory limit allows")
	errBuffersFull = newError(http.StatusTooManyRequests, "memory_full",
		"the bodies of the calls under way fill the memory of -max-buffered-mib")
	errMemoryFull = newError(http.StatusTooManyRequests, "memory_full",
		"the calls under way fill the proxy's memory; raise GOMEMLIMIT or the container's limit")
	errDraining = newError(http.StatusServiceUnavailable, "draining",
		"the proxy is stopping, and takes no new calls")
)

func bodyError(err error) *apiError {
	if e, ok := errors.AsType[*apiError](err); ok {
		return e
	}
	return newError(http.StatusBadRequest, "bad_body", "reading the request's body: "+err.Error())
}

func upstreamError(err error) *apiError {
	return newError(http.StatusBadGateway, "upstream_failed", "no answer from the upstream: "+err.Error())
}

func refusalError(r *mistralrate.RefusedError) *apiError {
	e := &apiError{
		status:  http.StatusTooManyRequests,
		code:    string(r.Reason),
		message: r.Error(),
		wait:    r.Wait,
	}
	if r.Reason == mistralrate.ReasonMonthSpent || r.Reason == mistralrate.ReasonQuotaClosed {
		e.wait = cmp.Or(r.Wait, maxRetryAfter)
		e.final = true
	}
	return e
}

// failCall answers a call for which the transport has no response.
func (h *handler) failCall(w http.ResponseWriter, r *http.Request, err error) {
	e := upstreamError(err)
	if refused, ok := errors.AsType[*mistralrate.RefusedError](err); ok {
		e = refusalError(refused) // The transport has logged and counted it.
	} else if !hasHungUp(r) {
		h.errors.add(r.Context(), e.code, e.message)
	}
	if attempts := callOf(r).attempts.Load(); attempts > 1 {
		e.final = true
		w.Header().Set(attemptsHeader, strconv.Itoa(int(attempts)))
	}
	h.writeError(w, r, e)
}

func hasHungUp(r *http.Request) bool { return r.Context().Err() != nil }

// reject logs, counts and writes e.
func (h *handler) reject(w http.ResponseWriter, r *http.Request, e *apiError) {
	h.errors.add(r.Context(), e.code, e.message)
	if r.ContentLength != 0 {
		w.Header().Set("Connection", "close") // Otherwise net/http would wait for all of the body.
		_ = http.NewResponseController(w).SetReadDeadline(time.Now().Add(time.Second))
		// Closing with the body unread resets the connection, and the caller would miss the answer.
		// A caller who has sent Expect has not begun its body.
		if r.Header.Get("Expect") == "" {
			_, _ = io.Copy(io.Discard, r.Body)
		}
	}
	h.writeError(w, r, e)
}

// errorBody has Mistral's members, and OpenAI's beside them, so that every SDK shows the message.
type errorBody struct {
	Object string `json:"object"`
	errorDetail
	OpenAI errorDetail `json:"error"`
}

type errorDetail struct {
	Message string  `json:"message"`
	Type    string  `json:"type"`
	Param   *string `json:"param"`
	Code    string  `json:"code"`
}

func (h *handler) writeError(w http.ResponseWriter, r *http.Request, e *apiError) {
	if !hasHungUp(r) {
		c := callOf(r)
		c.status = e.status
		c.code = e.code
	}
	header := w.Header()
	header.Set("Content-Type", "application/json")
	e.setRetryHeaders(header)
	h.origins.recall(header, r)
	exposeOwnHeaders(header)
	h.connections.closeIfCrowded(header)
	w.WriteHeader(e.status)

	detail := errorDetail{Message: e.message, Type: e.kind(), Code: e.code}
	_ = json.NewEncoder(w).Encode(errorBody{Object: "error", errorDetail: detail, OpenAI: detail})
}
