package wire

import (
	"io"
	"mime"
	"mime/multipart"
	"strings"
)

func isForm(contentType string) bool { return hasPrefixFold(contentType, "multipart/") }

// readForm reads the fields of a multipart body, as a transcription has.
func readForm(contentType string, body io.Reader) Fields {
	var fields Fields
	_, params, _ := mime.ParseMediaType(contentType) // With no boundary, there is no part.
	form := multipart.NewReader(body, params["boundary"])
	for {
		part, err := form.NextRawPart()
		if err != nil {
			return fields
		}
		switch part.FormName() {
		case "model":
			fields.Model = formValue(part)
		case "stream":
			fields.Stream = strings.EqualFold(formValue(part), "true")
		}
	}
}

func formValue(part io.Reader) string {
	value, _ := io.ReadAll(io.LimitReader(part, maxToken))
	return strings.TrimSpace(string(value))
}
