package profiles

import (
	"fmt"
	"strings"
)

// A Level says how much a finding matters. Higher levels matter more.
type Level uint8

// The levels.
const (
	Notice  Level = iota + 1 // allowed, but worth knowing
	Warning                  // against a recommendation, or a fault that most software tolerates
	Error                    // against a requirement: never signed
)

var levelNames = [...]string{Notice: "notice", Warning: "warning", Error: "error"}

// ParseLevel reads "error", "warning" or "notice".
func ParseLevel(s string) (Level, error) {
	for l := Notice; l <= Error; l++ {
		if strings.EqualFold(s, l.String()) {
			return l, nil
		}
	}
	return 0, fmt.Errorf("%.40q is not a level: use error, warning or notice", s)
}

// String returns the level's name.
func (l Level) String() string {
	if l < Notice || l > Error {
		return fmt.Sprintf("level %d", uint8(l))
	}
	return levelNames[l]
}

// MarshalText implements [encoding.TextMarshaler].
func (l Level) MarshalText() ([]byte, error) { return []byte(l.String()), nil }

// UnmarshalText reads what [ParseLevel] reads.
func (l *Level) UnmarshalText(text []byte) (err error) {
	*l, err = ParseLevel(string(text))
	return err
}

// A Finding is one broken rule. Its text is one line, and safe to print.
type Finding struct {
	Rule     string `json:"rule"`
	Level    Level  `json:"level"`
	Clause   string `json:"clause"`
	Found    string `json:"found"`
	Expected string `json:"expected"`
	// Waiver is the waiver of a [Spec] that covers the finding, or nil.
	Waiver *Waiver `json:"waiver,omitempty"`
}

// Waived reports whether a waiver that has not expired covers the finding.
func (f Finding) Waived() bool { return f.Waiver != nil && !f.Waiver.Expired }

// Message says what was found, what was expected, and which clause requires it.
func (f Finding) Message() string {
	return fmt.Sprintf("found %s; expected %s (%s)", f.Found, f.Expected, f.Clause)
}

// String returns the rule's name, the message and any waiver.
func (f Finding) String() string {
	if f.Waiver != nil {
		return fmt.Sprintf("%s: %s; %v", f.Rule, f.Message(), f.Waiver)
	}
	return f.Rule + ": " + f.Message()
}

// Findings is a list of findings, in the order of the rule table.
type Findings []Finding

// AtLeast returns the findings of that level or above that are not waived, or nil.
func (list Findings) AtLeast(level Level) Findings {
	var kept Findings
	for _, f := range list {
		if f.Level >= level && !f.Waived() {
			kept = append(kept, f)
		}
	}
	return kept
}

// Err returns a [*LintError] if any finding is an error, and otherwise nil.
func (list Findings) Err() error {
	if broken := list.AtLeast(Error); broken != nil {
		return &LintError{Findings: broken}
	}
	return nil
}

// A LintError holds the findings of level [Error] that caused a refusal.
type LintError struct{ Findings Findings }

// Error lists the broken rules on one line.
func (e *LintError) Error() string {
	lines := make([]string, len(e.Findings))
	for i, f := range e.Findings {
		lines[i] = f.String()
	}
	return "it breaks the rule " + strings.Join(lines, ", and the rule ")
}
