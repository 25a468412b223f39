// Package progress shows how far a long job has come, on a terminal only.
package progress

import (
	"fmt"
	"io"
	"os"
	"strings"
	"sync"
	"time"
	"unicode/utf8"

	"github.com/schollz/progressbar/v3"
	"golang.org/x/term"
)

const redraw = 100 * time.Millisecond

// A Bar is a progress bar, safe for concurrent use. Messages written to it
// appear above the bar. Without a terminal, only the messages are written.
type Bar struct {
	mu      sync.Mutex
	w       io.Writer
	bar     *progressbar.ProgressBar // nil without a terminal
	pending int
	drawn   time.Time
	width   int // of the widest line drawn
}

// Shown reports whether a bar on w would be visible. If not, the caller need not
// count the total.
func Shown(w io.Writer) bool {
	f, ok := w.(*os.File)
	return ok && term.IsTerminal(int(f.Fd())) && os.Getenv("TERM") != "dumb"
}

// New starts a bar that counts units, such as "meters", up to total, or
// without an end if total is 0. Finish it before anything else writes to w.
func New(w io.Writer, units string, total int) *Bar {
	if !Shown(w) {
		return &Bar{w: w}
	}
	return newBar(w, units, total)
}

func newBar(w io.Writer, units string, total int) *Bar {
	if total == 0 {
		total = -1
	}
	return &Bar{w: w, bar: progressbar.NewOptions(total,
		progressbar.OptionSetWriter(w),
		progressbar.OptionSetItsString(units),
		progressbar.OptionShowIts(),
		progressbar.OptionShowCount(),
		progressbar.OptionSetWidth(20),
		progressbar.OptionSetSpinnerChangeInterval(0), // so that no goroutine draws without the mutex
		progressbar.OptionClearOnFinish(),
		progressbar.OptionSetRenderBlankState(true),
	)}
}

// Add counts n more units as done. It is cheap enough to call for each.
func (b *Bar) Add(n int) {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.pending += n
	if b.bar != nil && time.Since(b.drawn) >= redraw {
		b.draw()
	}
}

// draw ignores errors: a bar that cannot be drawn is no reason to stop the job.
func (b *Bar) draw() {
	b.measure()
	_ = b.bar.Add(b.pending)
	b.pending = 0
	b.drawn = time.Now()
}

func (b *Bar) measure() {
	b.width = max(b.width, utf8.RuneCountInString(strings.Trim(b.bar.String(), "\r")))
}

// erase replaces the bar's own Clear, which on Windows only moves the
// cursor. It uses no escape sequence, since older consoles print those.
func (b *Bar) erase() {
	b.measure()
	fmt.Fprintf(b.w, "\r%*s\r", b.width, "")
}

// Write prints whole lines above the bar.
func (b *Bar) Write(p []byte) (int, error) {
	b.mu.Lock()
	defer b.mu.Unlock()
	if b.bar != nil {
		b.erase()
		defer b.draw()
	}
	return b.w.Write(p)
}

// Finish takes the bar off the screen. It may be called twice.
func (b *Bar) Finish() {
	b.mu.Lock()
	defer b.mu.Unlock()
	if b.bar != nil {
		b.erase()
		b.bar = nil
	}
}
