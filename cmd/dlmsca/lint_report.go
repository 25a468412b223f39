package main

import (
	"encoding/json"
	"fmt"
	"io"
	"strings"

	"github.com/dlmsca/dlmsca/internal/input"
	"github.com/dlmsca/dlmsca/internal/termsafe"
	"github.com/dlmsca/dlmsca/profiles"
)

// A lintReport is what every format shows, and is itself the JSON one.
type lintReport struct {
	Passed  bool           `json:"passed"`
	FailOn  profiles.Level `json:"fail_on"`
	Summary lintSummary    `json:"summary"`
	Results []lintResult   `json:"results"`
	Skipped []string       `json:"skipped"` // files in folders that hold nothing to lint
}

type lintSummary struct {
	Checked    int `json:"checked"`
	Failed     int `json:"failed"`
	Unreadable int `json:"unreadable"`
	Skipped    int `json:"skipped"`
	Errors     int `json:"errors"`
	Warnings   int `json:"warnings"`
	Notices    int `json:"notices"`
}

// A lintResult is about one object, or a file that could not be read.
type lintResult struct {
	File     string            `json:"file"`
	Line     int               `json:"line,omitzero"`  // of a PEM block
	Index    int               `json:"index,omitzero"` // in a bundle, from 1
	Kind     string            `json:"kind,omitzero"`
	Profile  profiles.Profile  `json:"profile,omitzero"`
	Subject  string            `json:"subject,omitzero"`
	Title    string            `json:"title,omitzero"`
	Issuer   string            `json:"issuer,omitzero"`
	Serial   string            `json:"serial,omitzero"`
	Passed   bool              `json:"passed"`
	Error    string            `json:"error,omitzero"`
	Findings profiles.Findings `json:"findings"`
}

func (r *lintResult) name(n profiles.Named) {
	r.Subject = n.Subject().String()
	if holder, err := profiles.HolderOf(n); err == nil && !r.Profile.IsCA() {
		r.Title = holder.Title.String()
	}
}

// place names the file, and the object if the file has several.
func (r *lintResult) place() string {
	switch {
	case r.Index == 0:
		return input.Name(r.File)
	case r.Line == 0:
		return fmt.Sprintf("%s (number %d)", input.Name(r.File), r.Index)
	}
	return fmt.Sprintf("%s:%d", input.Name(r.File), r.Line)
}

// what describes the object in a few words.
func (r *lintResult) what() string {
	if r.Kind == "crl" {
		return fmt.Sprintf(`CRL of "%.200s"`, r.Issuer)
	}
	what := strings.TrimSpace(r.Profile.String() + " " + r.Kind)
	switch {
	case r.Title != "":
		return what + " of " + r.Title
	case r.Subject != "":
		return fmt.Sprintf(`%s of "%.200s"`, what, r.Subject)
	}
	return what
}

func (r *lintReport) skip(path string) {
	r.Skipped = append(r.Skipped, path)
	r.Summary.Skipped++
}

func (r *lintReport) add(result lintResult) {
	result.Passed = result.Error == "" && result.Findings.AtLeast(r.FailOn) == nil
	if result.Findings == nil {
		result.Findings = profiles.Findings{}
	}
	r.Results = append(r.Results, result)
	s := &r.Summary
	if result.Error != "" {
		s.Unreadable++
		return
	}
	s.Checked++
	if !result.Passed {
		s.Failed++
	}
	for _, f := range result.Findings {
		switch f.Level {
		case profiles.Error:
			s.Errors++
		case profiles.Warning:
			s.Warnings++
		case profiles.Notice:
			s.Notices++
		}
	}
}

func (s lintSummary) String() string {
	n := func(count int, noun string) string {
		if count == 1 {
			return "1 " + noun
		}
		return fmt.Sprintf("%d %ss", count, noun)
	}
	text := fmt.Sprintf("%d checked, %d failed: %s, %s, %s", s.Checked, s.Failed, n(s.Errors, "error"), n(s.Warnings, "warning"), n(s.Notices, "notice"))
	if s.Unreadable > 0 {
		text += fmt.Sprintf("; %d unreadable", s.Unreadable)
	}
	if s.Skipped > 0 {
		text += fmt.Sprintf("; %s skipped", n(s.Skipped, "other file"))
	}
	return text
}

// skippedShown is how many skipped files the text names. JSON names them all.
const skippedShown = 20

// writeLintText leaves out why a file is unreadable: standard error has that.
func writeLintText(w io.Writer, report *lintReport) error {
	for _, r := range report.Results {
		if r.Error != "" {
			continue
		}
		verdict := "FAIL"
		if r.Passed {
			verdict = "ok"
		}
		fmt.Fprintln(w, termsafe.Line(fmt.Sprintf("%s: %s: %s", r.place(), verdict, r.what())))
		for _, f := range r.Findings {
			fmt.Fprintf(w, "  %-7v  %s (%s)\n           found     %s\n           expected  %s\n", f.Level, f.Rule, f.Clause, f.Found, f.Expected)
		}
	}
	for _, path := range report.Skipped[:min(len(report.Skipped), skippedShown)] {
		fmt.Fprintf(w, "%s: skipped: no certificate, request or CRL\n", termsafe.Line(path))
	}
	_, err := fmt.Fprintln(w, report.Summary)
	return err
}

func writeLintJSON(w io.Writer, report *lintReport) error { return writeIndentedJSON(w, report) }

func writeIndentedJSON(w io.Writer, value any) error {
	encoder := json.NewEncoder(w)
	encoder.SetEscapeHTML(false)
	encoder.SetIndent("", "  ")
	return encoder.Encode(value)
}
