package main

import (
	"io"

	"github.com/dlmsca/dlmsca/internal/progress"
)

// A lazyBar is a progress bar that appears with the first report of progress.
// Only then is the total known, and any passphrase prompt over.
type lazyBar struct {
	w    io.Writer
	unit string
	bar  *progress.Bar
	done int
}

func (b *lazyBar) set(done, total int) {
	if b.bar == nil {
		b.bar = progress.New(b.w, b.unit, total)
	}
	b.bar.Add(done - b.done)
	b.done = done
}

func (b *lazyBar) finish() {
	if b.bar != nil {
		b.bar.Finish()
	}
}
