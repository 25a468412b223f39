package cli

import (
	"encoding/json"
	"fmt"
	"io"
	"os"
	"strings"
	"text/tabwriter"

	"golang.org/x/term"

	"github.com/dlmsca/dlmsca/internal/termsafe"
)

// stickyWriter remembers its first error, so that a report need not check
// each line and a full disk still fails the command.
type stickyWriter struct {
	w   io.Writer
	err error
}

func (s *stickyWriter) Write(p []byte) (n int, err error) {
	if s.err == nil {
		n, s.err = s.w.Write(p)
	}
	return n, s.err
}

// StdoutIsTerminal reports whether results go straight to a terminal.
func (s *Session) StdoutIsTerminal() bool {
	f, ok := s.stdout.w.(*os.File)
	return ok && term.IsTerminal(int(f.Fd()))
}

// Printf prints one line of a result, safe for a terminal.
func (s *Session) Printf(format string, args ...any) {
	fmt.Fprintln(s.Stdout, termsafe.Line(fmt.Sprintf(format, args...)))
}

// PrintJSON prints a value as one line of JSON.
func (s *Session) PrintJSON(value any) error {
	encoder := json.NewEncoder(s.Stdout)
	encoder.SetEscapeHTML(false)
	return encoder.Encode(value)
}

// A Table aligns rows of text on standard output.
type Table struct{ w *tabwriter.Writer }

// Table starts a table, which Flush ends.
func (s *Session) Table() Table { return Table{tabwriter.NewWriter(s.Stdout, 0, 0, 2, ' ', 0)} }

// Row adds a row, safe for a terminal.
func (t Table) Row(cells ...string) {
	safe := make([]string, len(cells))
	for i, cell := range cells {
		safe[i] = termsafe.Line(cell)
	}
	fmt.Fprintln(t.w, strings.Join(safe, "\t"))
}

// Field adds a row of a label and its value, unless the value is empty.
func (t Table) Field(label, value string) {
	if value != "" {
		t.Row(label, value)
	}
}

// Flush prints the rows so far.
func (t Table) Flush() { _ = t.w.Flush() } // the session keeps the error
