package wire

import (
	"strings"
	"unicode"
	"unicode/utf8"
)

// maxName bounds a name, in bytes.
const maxName = 256

// CleanName makes a name from the wire safe to keep and to print: bounded,
// valid UTF-8 and free of control characters.
func CleanName(name string) string {
	// A replacement is longer than the byte that it replaces, so the name is cut twice.
	return cutName(strings.Map(printable, cutName(name)))
}

func printable(r rune) rune {
	if unicode.IsControl(r) {
		return unicode.ReplacementChar
	}
	return r
}

// cutName returns at most maxName bytes of name, and splits no character.
func cutName(name string) string {
	if len(name) <= maxName {
		return name
	}
	end := maxName
	for end > maxName-utf8.UTFMax && !utf8.RuneStart(name[end]) {
		end--
	}
	return name[:end]
}
