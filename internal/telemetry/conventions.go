package telemetry

import (
	"cmp"
	"net/http"
	"net/url"
	"os"
	"slices"
	"strconv"
	"strings"
	"sync"

	"go.opentelemetry.io/otel/attribute"
	semconv "go.opentelemetry.io/otel/semconv/v1.41.0" // the last version with the GenAI names
	"go.opentelemetry.io/otel/trace"

	"github.com/mistralrate/mistralrate/internal/ledger"
	"github.com/mistralrate/mistralrate/internal/wire"
)

// Every attribute that a span or a metric carries is named in this file.

const (
	scope     = "github.com/mistralrate/mistralrate"
	schemaURL = semconv.SchemaURL
)

// NewTracer returns the tracer of the transport's spans.
func NewTracer(provider trace.TracerProvider) trace.Tracer {
	return provider.Tracer(scope, trace.WithSchemaURL(schemaURL))
}

// The attributes that spans are given one at a time.
const (
	KeyReason    = attribute.Key("mistralrate.reason")
	KeyFallback  = attribute.Key("mistralrate.fallback.model")
	KeyErrorType = semconv.ErrorTypeKey
)

const (
	keyTenant        = attribute.Key("mistralrate.tenant")
	keyPriority      = attribute.Key("mistralrate.priority")
	keyPages         = attribute.Key("mistralrate.usage.ocr_pages")
	keyAudioSeconds  = attribute.Key("mistralrate.usage.audio_seconds")
	keyCause         = attribute.Key("mistralrate.cause")
	keyResource      = attribute.Key("mistralrate.resource")
	keyWindow        = attribute.Key("mistralrate.window")
	keySource        = attribute.Key("mistralrate.source")
	keyCorrelationID = attribute.Key("mistral.correlation_id")
	keyModel         = semconv.GenAIRequestModelKey
	keyResponseModel = semconv.GenAIResponseModelKey
	keyServer        = semconv.ServerAddressKey
	keyStatus        = semconv.HTTPResponseStatusCodeKey
	keyPort          = semconv.ServerPortKey

	// remainingPrefix is followed by the resource and the window.
	remainingPrefix = "mistralrate.remaining."
)

var (
	inputTokens  = semconv.GenAITokenTypeInput
	outputTokens = semconv.GenAITokenTypeOutput
)

// priorities names the priority of each lane of a queue.
var priorities = [ledger.Lanes]attribute.KeyValue{
	keyPriority.String("high"),
	keyPriority.String("normal"),
	keyPriority.String("low"),
}

func operationAttributes(call *wire.Request) []attribute.KeyValue {
	attrs := append(make([]attribute.KeyValue, 0, 8), semconv.GenAIProviderNameMistralAI)
	if call.Operation != "" {
		attrs = append(attrs, semconv.GenAIOperationNameKey.String(call.Operation))
	}
	return attrs
}

// RequestAttributes describe a call as it starts.
func RequestAttributes(call *wire.Request, u *url.URL, tenant string, lane int) []attribute.KeyValue {
	attrs := appendServer(operationAttributes(call), u)
	attrs = append(attrs, priorities[lane])
	if call.Model != "" {
		attrs = append(attrs, keyModel.String(call.Model))
	}
	if tenant != "" {
		attrs = append(attrs, keyTenant.String(tenant))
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
	if call.Output != "" {
		attrs = append(attrs, semconv.GenAIOutputTypeKey.String(call.Output))
	}
	if call.Conversation != "" {
		attrs = append(attrs, semconv.GenAIConversationID(call.Conversation))
	}
	if call.Stream {
		attrs = append(attrs, semconv.GenAIRequestStreamKey.Bool(true))
	}
	return attrs
}

// ResultAttributes describe a call that is over.
func ResultAttributes(e *Exchange) []attribute.KeyValue {
	r := &e.Result
	attrs := make([]attribute.KeyValue, 0, 8)
	if r.ID != "" {
		attrs = append(attrs, semconv.GenAIResponseID(r.ID))
	}
	if r.Model != "" {
		attrs = append(attrs, keyResponseModel.String(r.Model))
	}
	if r.Conversation != "" { // A restart answers with a new id, which takes the place of the request's.
		attrs = append(attrs, semconv.GenAIConversationID(r.Conversation))
	}
	if len(r.FinishReasons) > 0 {
		attrs = append(attrs, semconv.GenAIResponseFinishReasons(r.FinishReasons...))
	}
	if firstChunk, ok := e.FirstChunk(); ok {
		attrs = append(attrs, semconv.GenAIResponseTimeToFirstChunkKey.Float64(firstChunk.Seconds()))
	}
	return appendUsage(attrs, r.Usage)
}

func appendUsage(attrs []attribute.KeyValue, u wire.Usage) []attribute.KeyValue {
	if u.Reported {
		attrs = append(attrs,
			semconv.GenAIUsageInputTokensKey.Int64(u.Input()),
			semconv.GenAIUsageOutputTokensKey.Int64(u.Output),
			semconv.GenAIUsageCacheReadInputTokensKey.Int64(u.Cached))
	}
	if u.Reasoning > 0 {
		attrs = append(attrs, semconv.GenAIUsageReasoningOutputTokensKey.Int64(u.Reasoning))
	}
	if u.Pages > 0 {
		attrs = append(attrs, keyPages.Int64(u.Pages))
	}
	if u.AudioSeconds > 0 {
		attrs = append(attrs, keyAudioSeconds.Float64(u.AudioSeconds))
	}
	return attrs
}

// AttemptAttributes describe an attempt as it is sent.
func AttemptAttributes(req *http.Request, resends int) []attribute.KeyValue {
	// The query and the user may hold a key.
	bare := url.URL{Scheme: req.URL.Scheme, Host: req.URL.Host, Path: req.URL.Path}
	method := MethodOf(req)
	attrs := make([]attribute.KeyValue, 0, 6)
	attrs = append(attrs, semconv.URLFull(bare.String()), methodAttribute(method))
	attrs = appendServer(attrs, req.URL)
	if method == unknownMethod {
		attrs = append(attrs, semconv.HTTPRequestMethodOriginal(wire.CleanName(req.Method)))
	}
	if resends > 0 {
		attrs = append(attrs, semconv.HTTPRequestResendCount(resends))
	}
	return attrs
}

func methodAttribute(method string) attribute.KeyValue {
	if method == unknownMethod {
		return semconv.HTTPRequestMethodOther
	}
	return semconv.HTTPRequestMethodKey.String(method)
}

// ResponseAttributes describe the head of an attempt's answer, which has those readings.
func ResponseAttributes(resp *http.Response, readings []ledger.Reading) []attribute.KeyValue {
	attrs := []attribute.KeyValue{keyStatus.Int(resp.StatusCode)}
	if id := correlationID(resp); id != "" {
		attrs = append(attrs, keyCorrelationID.String(id))
	}
	for _, r := range readings {
		name := remainingPrefix + strings.ReplaceAll(r.Resource+"."+ledger.WindowName(r.Window), "-", "_")
		attrs = append(attrs, attribute.Int64(name, r.Remaining))
	}
	return attrs
}

// correlationID is the id that Mistral's support asks for.
func correlationID(resp *http.Response) string {
	id := cmp.Or(wire.HeaderValue(resp.Header, "Mistral-Correlation-Id"), wire.HeaderValue(resp.Header, "X-Kong-Request-Id"))
	return wire.CleanName(id)
}

func appendServer(attrs []attribute.KeyValue, u *url.URL) []attribute.KeyValue {
	return append(attrs, keyServer.String(u.Hostname()), keyPort.Int(portOf(u)))
}

func portOf(u *url.URL) int {
	port, _ := strconv.Atoi(wire.Port(u))
	return port
}

// unknownMethod stands in a span's name for a method that is not among knownMethods.
const unknownMethod = "HTTP"

var knownMethods = sync.OnceValue(func() []string {
	const standard = "GET,POST,PUT,DELETE,HEAD,OPTIONS,PATCH,CONNECT,TRACE,QUERY"
	return strings.Fields(strings.ReplaceAll(cmp.Or(os.Getenv("OTEL_INSTRUMENTATION_HTTP_KNOWN_METHODS"), standard), ",", " "))
})

// MethodOf returns the method as a span may name it.
func MethodOf(req *http.Request) string {
	if method := cmp.Or(req.Method, http.MethodGet); slices.Contains(knownMethods(), method) {
		return method
	}
	return unknownMethod
}

// TypeOf names an error that has no better name, without its text.
func TypeOf(err error) string { return semconv.ErrorType(err).Value.AsString() }
