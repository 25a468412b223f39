package sheet

import (
	"encoding/csv"
	"io"
	"strings"

	"github.com/dlmsca/dlmsca/internal/termsafe"
)

// A Report is a CSV file that is safe to open in a spreadsheet. A cell that would be
// run as a formula or rounded gets a leading apostrophe, which [Open] removes.
type Report struct{ w *csv.Writer }

// NewReport starts a report. It begins with a byte-order mark, without which
// Excel reads UTF-8 as a code page.
func NewReport(w io.Writer, header ...string) *Report {
	r := &Report{csv.NewWriter(w)}
	header = append([]string{"\uFEFF" + header[0]}, header[1:]...)
	_ = r.w.Write(header) // the writer keeps its first error for Write and Flush
	return r
}

// Write adds a row. It may change cells.
func (r *Report) Write(cells ...string) error {
	for i, cell := range cells {
		cells[i] = escapeCell(cell)
	}
	return r.w.Write(cells)
}

// Flush writes what is buffered.
func (r *Report) Flush() error {
	r.w.Flush()
	return r.w.Error()
}

// escapeCell puts an apostrophe before text that a spreadsheet would run or round.
// It also checks the text after each semicolon, because Excel begins a new cell
// there in many locales.
func escapeCell(cell string) string {
	if strings.ContainsFunc(cell, func(r rune) bool { return r < ' ' || r > '~' }) {
		cell = termsafe.Line(cell)
	}
	if strings.Contains(cell, ";") {
		parts := strings.Split(cell, ";")
		for i, part := range parts {
			parts[i] = escapeCell(part)
		}
		return strings.Join(parts, ";")
	}
	if s := strings.TrimLeft(cell, ` "`); s != "" && strings.IndexByte("=+-@", s[0]) >= 0 || wouldRound(cell) {
		return "'" + cell
	}
	return cell
}

// wouldRound reports whether a spreadsheet would read s as a number and display it
// differently.
func wouldRound(s string) bool {
	if mantissa, exponent, found := strings.Cut(strings.ToUpper(s), "E"); found {
		return isDecimal(mantissa) && isDecimal(exponent)
	}
	return isDecimal(s) && (len(s) > 11 || len(s) > 1 && s[0] == '0')
}

// Escape returns a cell as a [Report] writes it, for a table that escapes only some columns.
func Escape(cell string) string { return escapeCell(cell) }
