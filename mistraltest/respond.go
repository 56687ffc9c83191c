package mistraltest

import (
	"compress/gzip"
	"fmt"
	"io"
	"maps"
	"net/http"
	"strings"
	"time"
)

func (s *Server) fail(w http.ResponseWriter, r *http.Request, f *Fault) {
	if f.Status == 0 {
		panic(http.ErrAbortHandler)
	}
	w.Header().Set("Content-Type", "application/json")
	maps.Copy(w.Header(), f.Header)
	s.writeHead(w, r, f.Status)
	_, _ = io.WriteString(w, f.Body)
}

func (s *Server) writeHead(w http.ResponseWriter, r *http.Request, status int) {
	w.Header().Set("Date", s.now().UTC().Format(http.TimeFormat))
	sleep(r.Context(), s.config.NetworkDelay)
	w.WriteHeader(status)
}

// complete answers when the work is done, with headers that include its cost.
func (s *Server) complete(w http.ResponseWriter, r *http.Request, call Call, reply Reply) {
	served := sleep(r.Context(), reply.Duration)
	s.mu.Lock()
	s.charge(call, reply, served)
	s.writeLimits(w.Header(), call)
	s.writeCost(w.Header(), reply)
	s.mu.Unlock()
	if !served {
		return
	}

	w.Header().Set("Content-Type", "application/json")
	body := io.Writer(w)
	if strings.Contains(r.Header.Get("Accept-Encoding"), "gzip") {
		w.Header().Set("Content-Encoding", "gzip")
		zipped := gzip.NewWriter(w)
		defer func() { _ = zipped.Close() }()
		body = zipped
	}
	s.writeHead(w, r, http.StatusOK)
	if call.Embedding {
		vectors := make([]string, len(call.Texts))
		for i, text := range call.Texts {
			vectors[i] = fmt.Sprintf(`{"object":"embedding","embedding":[%d,0.5,-0.25],"index":%d}`, len(text), i)
		}
		_, _ = fmt.Fprintf(body, `{%s,"data":[%s],%s}`, s.envelope(call, "list"), strings.Join(vectors, ","), usage(reply))
		return
	}
	_, _ = fmt.Fprintf(body, `{%s,%s,"choices":[{"index":0,"finish_reason":"stop","message":{"role":"assistant","tool_calls":null,"content":%s}}]}`,
		s.envelope(call, "chat.completion"), usage(reply), quote(reply.Text))
}

// stream sends a word an event. Its headers leave out its own tokens.
func (s *Server) stream(w http.ResponseWriter, r *http.Request, call Call, reply Reply) {
	served := sleep(r.Context(), reply.Duration/10)
	if !s.config.BareStreams {
		s.mu.Lock()
		s.writeLimits(w.Header(), call)
		s.mu.Unlock()
	}
	w.Header().Set("Content-Type", "text/event-stream; charset=utf-8")
	s.writeHead(w, r, http.StatusOK)

	send := func(text, finish, more string) {
		_, _ = fmt.Fprintf(w, "data: {%s,\"choices\":[{\"index\":0,\"delta\":{\"role\":\"assistant\",\"content\":%s},\"finish_reason\":%s}]%s}\n\n",
			s.envelope(call, "chat.completion.chunk"), quote(text), finish, more)
		_ = http.NewResponseController(w).Flush()
	}
	words := strings.SplitAfter(reply.Text, " ")
	for _, word := range words {
		send(word, "null", "")
		served = served && sleep(r.Context(), (reply.Duration-reply.Duration/10)/time.Duration(len(words)))
	}
	s.mu.Lock()
	s.charge(call, reply, served)
	s.mu.Unlock()
	if served && sleep(r.Context(), s.config.NetworkDelay) {
		send("", `"stop"`, ","+usage(reply))
		_, _ = io.WriteString(w, "data: [DONE]\n\n")
	}
}

func (s *Server) envelope(call Call, object string) string {
	return fmt.Sprintf(`"id":"fake-%d","object":%q,"created":%d,"model":%s`, call.Number, object, s.now().Unix(), quote(call.Model))
}

func usage(r Reply) string {
	return fmt.Sprintf(`"usage":{"prompt_tokens":%d,"total_tokens":%d,"completion_tokens":%d,"prompt_tokens_details":{"cached_tokens":%d}}`,
		r.PromptTokens, r.PromptTokens+r.CompletionTokens, r.CompletionTokens, r.CachedTokens)
}
