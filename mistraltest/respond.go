package mistraltest

import (
	"compress/gzip"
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
func (s *Server) complete(w http.ResponseWriter, r *http.Request, j *job) {
	served := sleep(r.Context(), j.reply.Duration)
	s.mu.Lock()
	s.finishLocked(j, served)
	s.writeLimitsLocked(w.Header(), j)
	s.writeCost(w.Header(), j)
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
	_, _ = io.WriteString(body, j.route.body(j, s.now()))
}

// stream sends a word an event. Its headers leave out its own tokens.
func (s *Server) stream(w http.ResponseWriter, r *http.Request, j *job) {
	untilFirstByte := j.reply.Duration / 10
	served := sleep(r.Context(), untilFirstByte)
	if !s.config.BareStreams {
		s.mu.Lock()
		s.writeLimitsLocked(w.Header(), j)
		s.mu.Unlock()
	}
	w.Header().Set("Content-Type", "text/event-stream; charset=utf-8")
	s.writeHead(w, r, http.StatusOK)

	events := j.route.events(j, s.now())
	words := strings.SplitAfter(j.reply.Text, " ")
	wordTime := (j.reply.Duration - untilFirstByte) / time.Duration(len(words))
	opening := events.first
	for _, word := range words {
		sendEvent(w, opening+events.word(word))
		opening = ""
		if served {
			served = sleep(r.Context(), wordTime)
		}
	}

	s.mu.Lock()
	s.finishLocked(j, served)
	s.mu.Unlock()
	if !served || !sleep(r.Context(), s.config.NetworkDelay) {
		return
	}
	for _, event := range events.last {
		sendEvent(w, event)
	}
}

func sendEvent(w http.ResponseWriter, event string) {
	_, _ = io.WriteString(w, event)
	_ = http.NewResponseController(w).Flush()
}
