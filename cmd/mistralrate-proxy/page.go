package main

import (
	"embed"
	"io"
	"net/http"
	"strings"
)

//go:embed page
var pageFiles embed.FS

// pageScripts are joined into one module, so each sees the names of the others.
var pageScripts = []string{"format.js", "dom.js", "history.js", "chart.js", "problems.js", "card.js", "summary.js", "main.js"}

// statsPage is the live page as one document, which needs no route but /stats.
var statsPage = assemblePage()

const pagePolicy = "default-src 'none'; script-src 'unsafe-inline'; style-src 'unsafe-inline'; " +
	"img-src data:; connect-src 'self'; frame-ancestors 'none'"

func assemblePage() string {
	var scripts []string
	for _, name := range pageScripts {
		scripts = append(scripts, pageFile(name))
	}
	parts := strings.NewReplacer(
		"{{style}}", pageFile("style.css"),
		"{{script}}", strings.Join(scripts, "\n"))
	return parts.Replace(pageFile("index.html"))
}

func pageFile(name string) string {
	text, err := pageFiles.ReadFile("page/" + name)
	if err != nil {
		panic(err) // The files are embedded, so only a wrong name fails.
	}
	return string(text)
}

// wantsPage reports whether r is a browser's. Java's HttpURLConnection also asks for HTML, unless it is told otherwise.
func wantsPage(r *http.Request) bool {
	return strings.Contains(r.Header.Get("Accept"), "text/html") && !strings.HasPrefix(r.UserAgent(), "Java/")
}

func writePage(w http.ResponseWriter) {
	w.Header().Set("Content-Type", "text/html; charset=utf-8")
	w.Header().Set("Content-Security-Policy", pagePolicy)
	_, _ = io.WriteString(w, statsPage)
}
