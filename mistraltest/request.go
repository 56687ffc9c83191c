package mistraltest

import (
	"cmp"
	"encoding/json"
	"io"
	"net/http"
	"strings"
)

const (
	maxBody    = 64 << 20
	maxChoices = 128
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
}

// read returns what r asks for, or what is wrong with it.
func (s *Server) read(r *http.Request) (*job, *Fault) {
	route, id, found := findRoute(r.URL.Path, s.config.Strict)
	if !found || r.Method != http.MethodPost {
		return nil, notFound("mistraltest does not serve " + r.Method + " " + r.URL.Path)
	}
	if scheme, key, _ := strings.Cut(r.Header.Get("Authorization"), " "); s.config.Strict && (!strings.EqualFold(scheme, "Bearer") || strings.TrimSpace(key) == "") {
		return nil, &Fault{Status: http.StatusUnauthorized, Body: `{"message":"Unauthorized"}`}
	}
	var body request
	if route.name == transcriptionRoute || route.name == filesRoute {
		if body.readForm(r) != nil || len(body.Input.texts)+len(body.Input.files) == 0 {
			return nil, invalid("The body is not a form that holds a file")
		}
	} else if json.NewDecoder(io.LimitReader(r.Body, maxBody)).Decode(&body) != nil {
		return nil, invalid("The body is not a JSON request that names a model")
	}
	_, _ = io.Copy(io.Discard, r.Body) // so that net/http notices a caller who hangs up
	choices := max(0, min(body.N, maxChoices))
	if s.config.Strict && choices != body.N {
		return nil, invalid("n is out of range")
	}

	p, problem := s.promptOf(&body, cmp.Or(id, body.Agent))
	if problem == nil && p.model == "" && route.name != filesRoute {
		problem = invalid("The body is not a JSON request that names a model")
	}
	j := &job{route: route, keep: p, name: body.Name, purpose: body.Purpose, Call: Call{
		Header: r.Header, Route: route.name, Stream: body.Stream, MaxTokens: cmp.Or(body.MaxTokens, body.Args.MaxTokens),
		Choices: int(choices), Texts: p.texts, Images: p.images, Embedding: route.name == embeddingsRoute,
	}}
	if route.resource != "" {
		j.Model = p.model
	}
	if route.name == appendRoute {
		j.id = id
	}
	return j, problem
}

func notFound(message string) *Fault {
	return apiError(http.StatusNotFound, message, "not_found", "404")
}

func invalid(message string) *Fault {
	return apiError(http.StatusUnprocessableEntity, message, "invalid_request_error", "422")
}

func (b *request) readForm(r *http.Request) error {
	form, err := r.MultipartReader()
	if err != nil {
		return err
	}
	for left := int64(maxBody); ; {
		part, err := form.NextPart()
		if err == io.EOF { //nolint:errorlint // A wrapped EOF is a form that was cut short.
			return nil
		} else if err != nil {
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
			b.Name, b.Input.texts = part.FileName(), []string{value.String()}
		case "file_id":
			b.Input.files = []string{value.String()}
		}
	}
}

// content is a string, a typed part, a message, or a list of any of them.
type content struct {
	texts     []string
	images    int
	files     []string // ids
	documents []string // URLs
}

func (c *content) add(more content) {
	c.texts, c.images = append(c.texts, more.texts...), c.images+more.images
	c.files, c.documents = append(c.files, more.files...), append(c.documents, more.documents...)
}

func (c *content) UnmarshalJSON(data []byte) error {
	switch data[0] {
	case '"':
		c.texts = []string{""}
		return json.Unmarshal(data, &c.texts[0])
	case '[':
		var parts []content
		err := json.Unmarshal(data, &parts)
		for _, part := range parts {
			c.add(part)
		}
		return err
	}
	var part struct {
		Type, Text string
		Content    *content
		File       string  `json:"file_id"`
		Document   content `json:"document_url"`
	}
	err := json.Unmarshal(data, &part)
	switch {
	case part.Type == "image_url":
		c.images = 1
	case part.Text != "":
		c.texts = []string{part.Text}
	case part.File != "":
		c.files = []string{part.File}
	case part.Document.texts != nil:
		c.documents = part.Document.texts
	case part.Content != nil:
		*c = *part.Content
	}
	return err
}
