package mistraltest

import "encoding/json"

// content is a string, a typed part, a message, or a list of any of them.
type content struct {
	texts     []string
	images    int
	files     []string // ids
	documents []string // URLs
}

func (c *content) add(more content) {
	c.texts = append(c.texts, more.texts...)
	c.images += more.images
	c.files = append(c.files, more.files...)
	c.documents = append(c.documents, more.documents...)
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
		Result     string  // of a tool, in a conversation
		File       string  `json:"file_id"`
		Document   content `json:"document_url"`
	}
	err := json.Unmarshal(data, &part)
	switch {
	case part.Type == "image_url":
		c.images = 1
	case part.Text != "":
		c.texts = []string{part.Text}
	case part.Type == "function.result":
		c.texts = []string{part.Result}
	case part.File != "":
		c.files = []string{part.File}
	case part.Document.texts != nil:
		c.documents = part.Document.texts
	case part.Content != nil:
		*c = *part.Content
	}
	return err
}
