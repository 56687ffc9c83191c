package mistraltest

import (
	"bytes"
	"cmp"
	"encoding/json"
	"io"
	"net/http"
	"strings"
)

const (
	maxBody    = 64 << 20
	maxChoices = 128

	notARequest = "The body is not a JSON request that names a model"
)

// A request is the body of any route.
type request struct {
	Model     string
	Name      string // of an agent or a file
	Purpose   string // of a file
	Agent     string `json:"agent_id"`
	Stream    bool
	MaxTokens int64 `json:"max_tokens"`
	N         float64
	Args      struct {
		MaxTokens int64 `json:"max_tokens"`
	} `json:"completion_args"`

	Messages, Input, Inputs, Prompt, Suffix, Document, Instructions content

	raw []byte // nil for a form
}

// read returns what r asks for, or what is wrong with it.
func (s *Server) read(r *http.Request) (*job, *Fault) {
	route, id, found := findRoute(r.URL.Path, s.config.Strict)
	if !found || r.Method != http.MethodPost {
		return nil, notFound("mistraltest does not serve " + r.Method + " " + r.URL.Path)
	}
	if s.config.Strict && !hasBearerToken(r) {
		return nil, &Fault{Status: http.StatusUnauthorized, Body: `{"message":"Unauthorized"}`}
	}
	body, problem := readBody(r, route)
	if problem != nil {
		return nil, problem
	}
	choices := max(0, min(body.N, maxChoices))
	if s.config.Strict && choices != body.N {
		return nil, invalid("n is out of range")
	}
	p, problem := s.promptOf(body, cmp.Or(id, body.Agent))
	if problem != nil {
		return nil, problem
	}
	if p.model == "" && route.name != filesRoute {
		return nil, invalid(notARequest)
	}

	call := Call{
		Header:    r.Header,
		Body:      body.raw,
		Route:     route.name,
		Stream:    body.Stream,
		MaxTokens: cmp.Or(body.MaxTokens, body.Args.MaxTokens),
		Choices:   int(choices),
		Texts:     p.texts,
		Images:    p.images,
		Embedding: route.name == embeddingsRoute,
	}
	if route.runsModel() {
		call.Model = p.model
	}
	j := &job{Call: call, route: route, prompt: p, name: body.Name, purpose: body.Purpose}
	if route.name == appendRoute {
		j.id = id
	}
	return j, nil
}

func hasBearerToken(r *http.Request) bool {
	scheme, token, _ := strings.Cut(r.Header.Get("Authorization"), " ")
	return strings.EqualFold(scheme, "Bearer") && strings.TrimSpace(token) != ""
}

func readBody(r *http.Request, route route) (*request, *Fault) {
	body := new(request)
	if route.takesForm() {
		err := body.readForm(r)
		holdsFile := len(body.Input.texts) > 0 || len(body.Input.files) > 0
		if err != nil || !holdsFile {
			return nil, invalid("The body is not a form that holds a file")
		}
	} else if err := body.readJSON(r); err != nil {
		return nil, invalid(notARequest)
	}
	// net/http notices a caller who hangs up only once the body has been read.
	_, _ = io.Copy(io.Discard, r.Body)
	return body, nil
}

func notFound(message string) *Fault {
	return apiError(http.StatusNotFound, message, "not_found", "404")
}

func invalid(message string) *Fault {
	return apiError(http.StatusUnprocessableEntity, message, "invalid_request_error", "422")
}

func (b *request) readJSON(r *http.Request) error {
	raw, err := io.ReadAll(io.LimitReader(r.Body, maxBody))
	if err != nil {
		return err
	}
	b.raw = raw
	return json.NewDecoder(bytes.NewReader(raw)).Decode(b)
}

func (b *request) readForm(r *http.Request) error {
	form, err := r.MultipartReader()
	if err != nil {
		return err
	}
	left := int64(maxBody)
	for {
		part, err := form.NextPart()
		if err == io.EOF { //nolint:errorlint // A wrapped EOF is a form that was cut short.
			return nil
		}
		if err != nil {
			return err
		}
		var value strings.Builder
		n, err := io.Copy(&value, http.MaxBytesReader(nil, part, left))
		if err != nil {
			return err
		}
		left -= n
		switch part.FormName() {
		case "model":
			b.Model = value.String()
		case "stream":
			b.Stream = strings.EqualFold(value.String(), "true")
		case "purpose":
			b.Purpose = value.String()
		case "file", "file_url":
			b.Name = part.FileName()
			b.Input.texts = []string{value.String()}
		case "file_id":
			b.Input.files = []string{value.String()}
		}
	}
}
