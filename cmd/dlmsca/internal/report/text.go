package report

import (
	"fmt"
	"io"

	"github.com/dlmsca/dlmsca/internal/termsafe"
)

// String returns the last line of the text format.
func (s Summary) String() string {
	plural := func(count int, noun string) string {
		if count == 1 {
			return "1 " + noun
		}
		return fmt.Sprintf("%d %ss", count, noun)
	}
	text := fmt.Sprintf("%d checked, %d failed: %s, %s, %s", s.Checked, s.Failed, plural(s.Errors, "error"), plural(s.Warnings, "warning"), plural(s.Notices, "notice"))
	if s.Unreadable > 0 {
		text += fmt.Sprintf("; %d unreadable", s.Unreadable)
	}
	if s.Skipped > 0 {
		text += fmt.Sprintf("; %s skipped", plural(s.Skipped, "other file"))
	}
	return text
}

// maxSkippedShown is how many skipped files the text names. JSON names them all.
const maxSkippedShown = 20

// writeText leaves out why a file is unreadable: standard error has that.
func writeText(w io.Writer, report *Report) error {
	for _, r := range report.Results {
		if r.Error != "" {
			continue
		}
		verdict := "FAIL"
		if r.Passed {
			verdict = "ok"
		}
		fmt.Fprintln(w, termsafe.Line(fmt.Sprintf("%s: %s: %s", r.Location(), verdict, r.description())))
		for _, f := range r.Findings {
			fmt.Fprintf(w, "  %-7v  %s (%s)\n           found     %s\n           expected  %s\n", f.Level, f.Rule, f.Clause, f.Found, f.Expected)
		}
	}
	for _, path := range report.Skipped[:min(len(report.Skipped), maxSkippedShown)] {
		fmt.Fprintf(w, "%s: skipped: no certificate, CSR or CRL\n", termsafe.Line(path))
	}
	_, err := fmt.Fprintln(w, report.Summary)
	return err
}
