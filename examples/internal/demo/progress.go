package demo

import (
	"fmt"
	"io"
	"os"
	"strings"
	"sync"
	"time"

	"golang.org/x/term"
)

const (
	barWidth    = 20
	redrawEvery = 200 * time.Millisecond
	plainLines  = 4
)

// Progress shows how far a batch has come: as a bar on a terminal, and as a few
// plain lines elsewhere. It is safe for concurrent use.
type Progress struct {
	out     io.Writer
	columns func() int // zero where out is not a terminal
	label   string
	total   int
	start   time.Time

	stop    chan struct{}
	drawing sync.WaitGroup

	mu   sync.Mutex
	done int
}

// StartProgress begins to show total steps on out. The caller must call Stop.
func StartProgress(out io.Writer, label string, total int) *Progress {
	return startProgress(out, func() int { return Columns(out) }, label, total)
}

func startProgress(out io.Writer, columns func() int, label string, total int) *Progress {
	p := &Progress{out: out, columns: columns, label: label, total: total, start: time.Now(), stop: make(chan struct{})}
	if columns() > 0 {
		p.drawing.Go(p.redraw)
	}
	return p
}

// Columns returns the width of the terminal that out is, or zero if it is none.
func Columns(out io.Writer) int {
	file, ok := out.(*os.File)
	if !ok || os.Getenv("TERM") == "dumb" {
		return 0
	}
	width, _, err := term.GetSize(int(file.Fd()))
	if err != nil {
		return 0
	}
	return width
}

// Step notes that one more step is done.
func (p *Progress) Step() {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.done++
	if p.done*plainLines/p.total > (p.done-1)*plainLines/p.total && p.columns() == 0 {
		_, _ = fmt.Fprintln(p.out, p.label, p.figures())
	}
}

// Stop draws the bar for the last time, and ends its line.
func (p *Progress) Stop() {
	close(p.stop)
	p.drawing.Wait()
}

// redraw goes by the clock, so that the figures stay true while calls wait.
func (p *Progress) redraw() {
	for {
		select {
		case <-time.After(redrawEvery):
			_, _ = fmt.Fprint(p.out, p.bar())
		case <-p.stop:
			_, _ = fmt.Fprintln(p.out, p.bar())
			return
		}
	}
}

func (p *Progress) bar() string {
	p.mu.Lock()
	defer p.mu.Unlock()
	room := max(0, p.columns()-1) // a line that wraps cannot be drawn over
	line := fmt.Sprintf("%s [%-*s] %s", p.label, barWidth, strings.Repeat("#", barWidth*p.done/max(1, p.total)), p.figures())
	if len(line) > room {
		line = p.figures()
	}
	return fmt.Sprintf("\r%.*s\x1b[K", room, line)
}

func (p *Progress) figures() string {
	text := fmt.Sprintf("%d/%d", p.done, p.total)
	elapsed := time.Since(p.start)
	if p.done == 0 || elapsed <= 0 {
		return text
	}
	if rate := float64(p.done) / elapsed.Seconds(); rate >= 1 {
		text += fmt.Sprintf(", %.1f/s", rate)
	} else {
		text += fmt.Sprintf(", %.1f/min", rate*60)
	}
	if p.done < p.total {
		left := elapsed / time.Duration(p.done) * time.Duration(p.total-p.done)
		text += fmt.Sprintf(", %v left", max(time.Second, left.Round(time.Second)))
	}
	return text
}
