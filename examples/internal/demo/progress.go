package demo

import (
	"fmt"
	"io"
	"strings"
	"sync"
)

// Progress returns a function that notes one more of total steps, and redraws
// a bar on out. It is safe for concurrent use.
func Progress(out io.Writer, label string, total int) (step func()) {
	const width = 30
	var (
		mu   sync.Mutex
		done int
	)
	return func() {
		mu.Lock()
		defer mu.Unlock()
		done++
		_, _ = fmt.Fprintf(out, "\r%s [%-*s] %d/%d", label, width, strings.Repeat("#", width*done/total), done, total)
		if done == total {
			_, _ = fmt.Fprintln(out)
		}
	}
}
