// Package report holds the results of lint and verify, and writes them as text,
// JSON, JUnit or SARIF.
package report

import (
	"fmt"
	"strings"

	"github.com/dlmsca/dlmsca/internal/input"
	"github.com/dlmsca/dlmsca/profiles"
)

// A Report holds the results of checking any number of objects. Its fields are
// the JSON format.
type Report struct {
	Passed  bool           `json:"passed"`
	FailOn  profiles.Level `json:"fail_on"`
	Summary Summary        `json:"summary"`
	Results []Result       `json:"results"`
	Skipped []string       `json:"skipped"` // files in folders that hold nothing to check

	command string          // such as "lint"
	rules   []profiles.Rule // every rule that a finding can name
}

// New returns an empty report for a command of dlmsca. A result fails if it has
// a finding of the level failOn or above.
func New(command string, rules []profiles.Rule, failOn profiles.Level) *Report {
	return &Report{Passed: true, FailOn: failOn, Results: []Result{}, Skipped: []string{}, command: command, rules: rules}
}

// A Summary counts a report's results and findings.
type Summary struct {
	Checked    int `json:"checked"`
	Failed     int `json:"failed"`
	Unreadable int `json:"unreadable"`
	Skipped    int `json:"skipped"`
	Errors     int `json:"errors"`
	Warnings   int `json:"warnings"`
	Notices    int `json:"notices"`
}

// A Kind is the type of a checked object.
type Kind string

// The kinds. Their values appear in JSON, and never change.
const (
	Certificate Kind = "certificate"
	CSR         Kind = "request"
	CRL         Kind = "crl"
)

// A Result is about one object, or a file that could not be read.
type Result struct {
	File     string            `json:"file"`
	Line     int               `json:"line,omitzero"`  // of a PEM block
	Index    int               `json:"index,omitzero"` // in a bundle, from 1
	Kind     Kind              `json:"kind,omitzero"`
	Profile  profiles.Profile  `json:"profile,omitzero"`
	Subject  string            `json:"subject,omitzero"`
	Title    string            `json:"title,omitzero"`
	Issuer   string            `json:"issuer,omitzero"`
	Serial   string            `json:"serial,omitzero"`
	Passed   bool              `json:"passed"`
	Error    string            `json:"error,omitzero"`
	Findings profiles.Findings `json:"findings"`
}

// SetHolder fills in the subject and the system title. Set Profile first.
func (r *Result) SetHolder(n profiles.Named) {
	r.Subject = n.Subject().String()
	if holder, err := profiles.HolderOf(n); err == nil && !r.Profile.IsCA() {
		r.Title = holder.Title.String()
	}
}

// Location names the file, and the object if the file has several.
func (r *Result) Location() string {
	switch {
	case r.Index == 0:
		return input.Name(r.File)
	case r.Line == 0:
		return fmt.Sprintf("%s (number %d)", input.Name(r.File), r.Index)
	}
	return fmt.Sprintf("%s:%d", input.Name(r.File), r.Line)
}

// description names the object in a few words.
func (r *Result) description() string {
	if r.Kind == CRL {
		return fmt.Sprintf(`CRL of "%.200s"`, r.Issuer)
	}
	kind := string(r.Kind)
	if r.Kind == CSR {
		kind = "CSR"
	}
	what := strings.TrimSpace(r.Profile.String() + " " + kind)
	switch {
	case r.Title != "":
		return what + " of " + r.Title
	case r.Subject != "":
		return fmt.Sprintf(`%s of "%.200s"`, what, r.Subject)
	}
	return what
}

// Skip records a file that holds nothing to check.
func (r *Report) Skip(path string) {
	r.Skipped = append(r.Skipped, path)
	r.Summary.Skipped++
}

// Add decides whether a result passed, and records it.
func (r *Report) Add(result Result) {
	result.Passed = result.Error == "" && result.Findings.AtLeast(r.FailOn) == nil
	if result.Findings == nil {
		result.Findings = profiles.Findings{}
	}
	r.Results = append(r.Results, result)
	r.Passed = r.Passed && result.Passed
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
