package mistralrate

import (
	"cmp"
	"context"
	"errors"
	"net/http"
	"net/url"
	"os"
	"slices"
	"strconv"
	"strings"
	"sync"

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
	keyPort          = semconv.ServerPortKey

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
	if call.Choices > 1 {
		attrs = append(attrs, semconv.GenAIRequestChoiceCountKey.Int64(call.Choices))
	}
	if call.Seeded {
		attrs = append(attrs, semconv.GenAIRequestSeedKey.Int64(call.Seed))
	}
	if call.Conversation != "" {
		attrs = append(attrs, semconv.GenAIConversationID(call.Conversation))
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
	attrs := appendServer(append(make([]attribute.KeyValue, 0, 6), semconv.URLFull(bare.String())), req.URL)
	if method := methodOf(req); method == unknownMethod {
		attrs = append(attrs, semconv.HTTPRequestMethodOther, semconv.HTTPRequestMethodOriginal(wire.CleanName(req.Method)))
	} else {
		attrs = append(attrs, semconv.HTTPRequestMethodKey.String(method))
	}
	if resends > 0 {
		attrs = append(attrs, semconv.HTTPRequestResendCount(resends))
	}
	return attrs
}

func statusAttribute(resp *http.Response) attribute.KeyValue {
	return semconv.HTTPResponseStatusCode(resp.StatusCode)
}

func appendServer(attrs []attribute.KeyValue, u *url.URL) []attribute.KeyValue {
	return append(attrs, keyServer.String(u.Hostname()), keyPort.Int(portOf(u)))
}

func portOf(u *url.URL) int {
	port, _ := strconv.Atoi(cmp.Or(u.Port(), defaultPort(u)))
	return port
}

// unknownMethod stands in a span's name for a method that is not among knownMethods.
const unknownMethod = "HTTP"

var knownMethods = sync.OnceValue(func() []string {
	const standard = "GET,POST,PUT,DELETE,HEAD,OPTIONS,PATCH,CONNECT,TRACE,QUERY"
	return strings.Fields(strings.ReplaceAll(cmp.Or(os.Getenv("OTEL_INSTRUMENTATION_HTTP_KNOWN_METHODS"), standard), ",", " "))
})

func methodOf(req *http.Request) string {
	if method := cmp.Or(req.Method, http.MethodGet); slices.Contains(knownMethods(), method) {
		return method
	}
	return unknownMethod
}

// canceled is the error type of a call whose caller has left.
const canceled = "canceled"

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
		return canceled
	case errors.Is(err, context.DeadlineExceeded):
		return "timeout"
	case err != nil:
		return semconv.ErrorType(err).Value.AsString()
	case resp != nil && resp.StatusCode >= http.StatusBadRequest:
		return strconv.Itoa(resp.StatusCode)
	}
	return ""
}
