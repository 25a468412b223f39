// Package report holds the results of lint and verify, and writes them as text,
// JSON, JUnit or SARIF.
package report

import (
	"fmt"
	"strings"
	"time"

	"github.com/dlmsca/dlmsca/chain"
	"github.com/dlmsca/dlmsca/internal/input"
	"github.com/dlmsca/dlmsca/profiles"
)

// A Report passes the results of checking any number of objects to its outputs,
// and counts them. Its fields are the JSON format.
type Report struct {
	Passed         bool           `json:"passed"`
	FailOn         profiles.Level `json:"fail_on"`
	Spec           string         `json:"spec,omitzero"` // its name
	*verifyContext                // nil for lint
	Summary        Summary        `json:"summary"`
	Results        []Result       `json:"results"` // stays empty: the JSON output fills it in
	Skipped        []string       `json:"skipped"` // files in folders that hold nothing to check

	command string          // such as "lint"
	rules   []profiles.Rule // every rule that a finding can name, but verify's reasons
	outputs []writer
}

type verifyContext struct {
	At                time.Time `json:"at"`
	DLMSRules         bool      `json:"dlms_rules"`
	RevocationChecked bool      `json:"revocation_checked"`
}

// SetVerification records what the certificates are validated against.
func (r *Report) SetVerification(o profiles.VerifyOptions) {
	r.verifyContext = &verifyContext{o.Chain.Time.UTC().Truncate(time.Second), !o.OnlyRFC5280, len(o.Chain.CRLs) > 0}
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
	Waived     int `json:"waived,omitzero"` // these findings are in none of the three counts above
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
	Reason   chain.Reason      `json:"reason,omitzero"` // why verify refused it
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

// A Place is where an object is. It is small, since a set keeps one for each
// certificate.
type Place struct {
	file        string
	line, index uint32
}

// Place returns where the object is.
func (r *Result) Place() Place { return Place{r.File, uint32(r.Line), uint32(r.Index)} }

// String names the file, and the object if the file has several.
func (p Place) String() string {
	switch {
	case p.index == 0:
		return input.Name(p.file)
	case p.line == 0:
		return fmt.Sprintf("%s (number %d)", input.Name(p.file), p.index)
	}
	return fmt.Sprintf("%s:%d", input.Name(p.file), p.line)
}

// Location is the text of [Result.Place].
func (r *Result) Location() string { return r.Place().String() }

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
func (r *Report) Add(result *Result) {
	result.Passed = result.Error == "" && result.Findings.AtLeast(r.FailOn) == nil
	if result.Findings == nil {
		result.Findings = profiles.Findings{}
	}
	for _, output := range r.outputs {
		output.add(r, result)
	}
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
		switch {
		case f.Waived():
			s.Waived++
		case f.Level == profiles.Error:
			s.Errors++
		case f.Level == profiles.Warning:
			s.Warnings++
		default:
			s.Notices++
		}
	}
}
