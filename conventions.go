package mistralrate

import (
	"cmp"
	"context"
	"errors"
	"net/http"
	"net/url"
	"strconv"

	"go.opentelemetry.io/otel/attribute"
	semconv "go.opentelemetry.io/otel/semconv/v1.41.0" // the last version with the GenAI names

	"github.com/mistralrate/mistralrate/internal/wire"
)

// Every attribute that a span or a metric carries is named in this file.

const (
	scope     = "github.com/mistralrate/mistralrate"
	schemaURL = semconv.SchemaURL
)

const (
	keyReason        = attribute.Key("mistralrate.reason")
	keyFallback      = attribute.Key("mistralrate.fallback.model")
	keyCause         = attribute.Key("mistralrate.cause")
	keyResource      = attribute.Key("mistralrate.resource")
	keyWindow        = attribute.Key("mistralrate.window")
	keySource        = attribute.Key("mistralrate.source")
	keyCorrelationID = attribute.Key("mistral.correlation_id")
	keyModel         = semconv.GenAIRequestModelKey
	keyResponseModel = semconv.GenAIResponseModelKey
	keyErrorType     = semconv.ErrorTypeKey
	keyFirstChunk    = semconv.GenAIResponseTimeToFirstChunkKey
	keyServer        = semconv.ServerAddressKey

	// remainingPrefix is followed by the resource and the window.
	remainingPrefix = "mistralrate.remaining."
)

var (
	inputTokens  = semconv.GenAITokenTypeInput
	outputTokens = semconv.GenAITokenTypeOutput
)

func operationAttributes(call *wire.Request) []attribute.KeyValue {
	attrs := append(make([]attribute.KeyValue, 0, 8), semconv.GenAIProviderNameMistralAI)
	if call.Operation != "" {
		attrs = append(attrs, semconv.GenAIOperationNameKey.String(call.Operation))
	}
	return attrs
}

func requestAttributes(call *wire.Request, u *url.URL) []attribute.KeyValue {
	attrs := appendServer(operationAttributes(call), u)
	if call.Model != "" {
		attrs = append(attrs, keyModel.String(call.Model))
	}
	if call.Agent != "" {
		attrs = append(attrs, semconv.GenAIAgentID(call.Agent))
	}
	if call.MaxTokens > 0 {
		attrs = append(attrs, semconv.GenAIRequestMaxTokensKey.Int64(call.MaxTokens))
	}
	if call.Stream {
		attrs = append(attrs, semconv.GenAIRequestStreamKey.Bool(true))
	}
	return attrs
}

func resultAttributes(r wire.Result) (attrs []attribute.KeyValue) {
	if r.ID != "" {
		attrs = append(attrs, semconv.GenAIResponseID(r.ID))
	}
	if r.Model != "" {
		attrs = append(attrs, keyResponseModel.String(r.Model))
	}
	if len(r.FinishReasons) > 0 {
		attrs = append(attrs, semconv.GenAIResponseFinishReasons(r.FinishReasons...))
	}
	if r.Reported {
		attrs = append(attrs, semconv.GenAIUsageInputTokensKey.Int64(r.Prompt), semconv.GenAIUsageOutputTokensKey.Int64(r.Output),
			semconv.GenAIUsageCacheReadInputTokensKey.Int64(r.Cached))
	}
	return attrs
}

func attemptAttributes(req *http.Request, resends int) []attribute.KeyValue {
	// The query and the user may hold a key.
	bare := url.URL{Scheme: req.URL.Scheme, Host: req.URL.Host, Path: req.URL.Path}
	attrs := appendServer([]attribute.KeyValue{semconv.HTTPRequestMethodKey.String(methodOf(req)), semconv.URLFull(bare.String())}, req.URL)
	if resends > 0 {
		attrs = append(attrs, semconv.HTTPRequestResendCount(resends))
	}
	return attrs
}

func statusAttribute(resp *http.Response) attribute.KeyValue {
	return semconv.HTTPResponseStatusCode(resp.StatusCode)
}

func appendServer(attrs []attribute.KeyValue, u *url.URL) []attribute.KeyValue {
	port, _ := strconv.Atoi(cmp.Or(u.Port(), defaultPort(u)))
	return append(attrs, keyServer.String(u.Hostname()), semconv.ServerPort(port))
}

func methodOf(req *http.Request) string { return cmp.Or(req.Method, http.MethodGet) }

// errorType names a failure without its text, which may quote a URL or a
// prompt. It is empty if there was none.
func errorType(resp *http.Response, err error) string {
	refusal, refused := errors.AsType[*RefusedError](err)
	switch {
	case refused:
		return string(refusal.Reason)
	case errors.Is(err, ErrStalled):
		return causeStall
	case errors.Is(err, context.Canceled):
		return "canceled"
	case errors.Is(err, context.DeadlineExceeded):
		return "timeout"
	case err != nil:
		return semconv.ErrorType(err).Value.AsString()
	case resp != nil && resp.StatusCode >= http.StatusBadRequest:
		return strconv.Itoa(resp.StatusCode)
	}
	return ""
}
