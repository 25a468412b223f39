package report

import (
	"bufio"
	"fmt"

	"github.com/dlmsca/dlmsca/internal/cli"
	"github.com/dlmsca/dlmsca/internal/termsafe"
	"github.com/dlmsca/dlmsca/profiles"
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
	if s.Waived > 0 {
		text += fmt.Sprintf("; %d waived", s.Waived)
	}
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

// A colour is the parameter of an ECMA-48 SGR sequence.
type colour string

const (
	red    colour = "1;31"
	green  colour = "32"
	yellow colour = "33"
	cyan   colour = "36"
)

var levelColours = map[profiles.Level]colour{profiles.Error: red, profiles.Warning: yellow, profiles.Notice: cyan}

type textWriter struct {
	w *bufio.Writer
	Style
}

func (t *textWriter) paint(c colour, text string) string {
	if !t.Colour {
		return text
	}
	return "\x1b[" + string(c) + "m" + text + "\x1b[0m"
}

// add leaves out why a file is unreadable: standard error has that.
func (t *textWriter) add(_ *Report, r *Result) {
	if r.Error != "" || r.Passed && t.FailuresOnly {
		return
	}
	verdict := t.paint(green, "ok")
	if !r.Passed {
		verdict = t.paint(red, "FAIL")
	}
	fmt.Fprintf(t.w, "%s: %s: %s\n", termsafe.Line(r.Location()), verdict, termsafe.Line(r.description()))
	for _, f := range r.Findings {
		level := t.paint(levelColours[f.Level], fmt.Sprintf("%-7v", f.Level))
		if f.Waived() {
			level = t.paint(cyan, "waived ")
		}
		fmt.Fprintf(t.w, "  %s  %s (%s)\n           found     %s\n           expected  %s\n", level, f.Rule, f.Clause, f.Found, f.Expected)
		if f.Waiver != nil {
			fmt.Fprintf(t.w, "           %v\n", f.Waiver)
		}
	}
}

func (t *textWriter) finish(report *Report) error {
	wanted := "certificate, CSR or CRL"
	if report.verifyContext != nil {
		wanted = "certificate"
	}
	if !t.FailuresOnly {
		for _, path := range report.Skipped[:min(len(report.Skipped), maxSkippedShown)] {
			fmt.Fprintf(t.w, "%s: skipped: no %s\n", termsafe.Line(path), wanted)
		}
	}
	if v := report.verifyContext; v != nil && v.RevocationChecked {
		fmt.Fprintf(t.w, "validated at %s, with revocation\n", cli.FormatTime(v.At))
	} else if v != nil {
		fmt.Fprintf(t.w, "validated at %s; revocation was not checked: no --crl was given\n", cli.FormatTime(v.At))
	}
	summaryColour := red
	if report.Passed {
		summaryColour = green
	}
	fmt.Fprintln(t.w, t.paint(summaryColour, report.Summary.String()))
	return t.w.Flush()
}

func (t *textWriter) discard() {}
