package bench

import "strings"

// markdown returns a table whose first textColumns are words, and whose other columns are figures.
func markdown(textColumns int, header []string, rows [][]string) string {
	line := func(cells []string) string { return "| " + strings.Join(cells, " | ") + " |\n" }
	var text strings.Builder
	text.WriteString("\n" + line(header))
	text.WriteString(strings.Repeat("|---", textColumns) + strings.Repeat("|--:", len(header)-textColumns) + "|\n")
	for _, row := range rows {
		text.WriteString(line(row))
	}
	return text.String()
}
