package profiles

import (
	"encoding/json"
	"os"
	"path"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"github.com/dlmsca/dlmsca/cert"
	"github.com/dlmsca/dlmsca/csr"
	"github.com/dlmsca/dlmsca/internal/termsafe"
)

// A Spec is a company profile: conditions that narrow the standards' profiles,
// other levels for rules, and waivers. It never changes once it has been read.
// A nil Spec has none of these.
//
// To lint with a spec, add the findings of [Spec.Lint] to those of [Lint], and
// pass them all to [Spec.Apply].
type Spec struct {
	name     string
	profiles map[Profile]*conditions
	levels   map[string]Level // by rule
	waivers  []waiverEntry
}

// off is the level of a rule that a spec turns off.
const off Level = 0

// A Waiver accepts a finding for a stated reason.
type Waiver struct {
	Reason string `json:"reason"`
	// Expires is the last day on which it applies, in UTC, such as 2027-06-30. It
	// is empty if the waiver does not expire.
	Expires string `json:"expires,omitempty"`
	// Expired means that the finding counts again.
	Expired bool `json:"expired"`
}

// String describes the waiver on one line.
func (w Waiver) String() string {
	reason := termsafe.Line(w.Reason)
	switch {
	case w.Expired:
		return "waiver expired after " + w.Expires + ": " + reason
	case w.Expires != "":
		return "waived until " + w.Expires + ": " + reason
	}
	return "waived: " + reason
}

// A waiverEntry is a waiver with the findings that it covers.
type waiverEntry struct {
	Waiver
	rule    string
	pattern []string // the elements of its path, or nil for every file
}

// Name returns the spec's name, or "".
func (s *Spec) Name() string {
	if s == nil {
		return ""
	}
	return s.name
}

// Profiles returns the profiles that the spec lists, in the order of [All].
func (s *Spec) Profiles() []Profile {
	return slices.DeleteFunc(All(), func(p Profile) bool { return s == nil || s.profiles[p] == nil })
}

// Lint returns the spec's conditions for a profile that a certificate breaks. If
// the certificate is not signed yet, its size is taken with the longest signature.
func (s *Spec) Lint(c *cert.Certificate, profile Profile) Findings {
	if s == nil {
		return nil
	}
	v := target{scope: profile.scope(), profile: profile, cert: c, subject: c.Subject(), extensions: c.Extensions()}
	v.key, v.keyErr = c.PublicKey()
	return s.check(&v)
}

// LintRequest is [Spec.Lint] for a CSR, of which only the key and the system
// title are checked. Most CSRs ask for no profile. With an empty profile, a CSR
// passes if it meets the conditions of any end-entity profile of the spec.
func (s *Spec) LintRequest(r *csr.Request, profile Profile) Findings {
	if s == nil {
		return nil
	}
	v := target{scope: requests, profile: profile, request: r, subject: r.Subject(), extensions: r.Extensions()}
	v.key, v.keyErr = r.PublicKey()
	if profile != "" {
		return s.check(&v)
	}
	_, errTitle := r.Title()
	var outcomes []Findings
	for _, p := range All() {
		if p == OCSPResponder && errTitle == nil { // a meter's CSR must not pass as a responder's
			continue
		}
		if s.profiles[p] != nil && !p.IsCA() {
			v.profile = p
			outcomes = append(outcomes, s.check(&v))
		}
	}
	if outcomes == nil {
		return nil
	}
	return slices.MinFunc(outcomes, func(a, b Findings) int { return len(a) - len(b) })
}

func (s *Spec) check(v *target) Findings {
	v.conditions = s.profiles[v.profile]
	if v.conditions == nil {
		return nil
	}
	findings := v.apply(specRules)
	if s.name != "" {
		for i := range findings {
			findings[i].Clause = s.name
		}
	}
	return findings
}

// Apply returns the findings with the spec's levels, without those of rules
// that it turns off, and with the waivers that cover the file at that time.
func (s *Spec) Apply(findings Findings, file string, now time.Time) Findings {
	if s == nil {
		return findings
	}
	var kept Findings
	for _, f := range findings {
		if level, stated := s.levels[f.Rule]; stated {
			f.Level = level
		}
		if f.Level != off {
			f.Waiver = s.waiverFor(f.Rule, file, now)
			kept = append(kept, f)
		}
	}
	return kept
}

// waiverFor prefers a current waiver. It returns an expired one if there is no
// other, so that a report can say why the finding counts again.
func (s *Spec) waiverFor(rule, file string, now time.Time) (best *Waiver) {
	for _, entry := range s.waivers {
		if entry.rule != rule || !entry.covers(file) {
			continue
		}
		best = new(entry.Waiver)
		best.Expired = best.Expires != "" && now.UTC().Format(time.DateOnly) > best.Expires
		if !best.Expired {
			break
		}
	}
	return best
}

// covers looks for the pattern anywhere in the file's path, so that a waiver
// applies at any depth, and to all that lies below a folder.
func (w *waiverEntry) covers(file string) bool {
	if w.pattern == nil {
		return true
	}
	elements := strings.Split(path.Clean(filepath.ToSlash(withoutWorkingFolder(file))), "/")
	for start := 0; start+len(w.pattern) <= len(elements); start++ {
		if slices.EqualFunc(w.pattern, elements[start:start+len(w.pattern)], matchesWildcard) {
			return true
		}
	}
	return false
}

// withoutWorkingFolder makes the path of a file below the working folder relative.
// Otherwise a waiver for "vendor-b/*" would cover every file of a job that runs in
// /builds/vendor-b and gives absolute paths.
func withoutWorkingFolder(file string) string {
	if !filepath.IsAbs(file) {
		return file
	}
	folder, err := os.Getwd()
	if err != nil {
		return file
	}
	relative, err := filepath.Rel(folder, file)
	if err != nil || !filepath.IsLocal(relative) {
		return file
	}
	return relative
}

// matchesWildcard reports whether text matches a pattern in which * stands for
// any text.
func matchesWildcard(pattern, text string) bool {
	parts := strings.Split(pattern, "*")
	if len(parts) == 1 {
		return text == pattern
	}
	rest, ok := strings.CutPrefix(text, parts[0])
	for _, part := range parts[1 : len(parts)-1] {
		if ok {
			_, rest, ok = strings.Cut(rest, part)
		}
	}
	return ok && strings.HasSuffix(rest, parts[len(parts)-1])
}

// Excerpt returns what the spec requires of a new certificate of one profile: its
// conditions, and the levels of its rules. It leaves out the name and the waivers.
// The text is JSON that [ParseSpec] reads. It does not depend on the spec's
// comments, order or spelling, and never changes, so it can be hashed.
func (s *Spec) Excerpt(profile Profile) string {
	var excerpt struct {
		Profiles map[Profile]*conditions `json:"profiles"`
		Rules    map[string]string       `json:"rules,omitempty"`
	}
	excerpt.Profiles = map[Profile]*conditions{profile: {}}
	excerpt.Rules = map[string]string{}
	if s == nil {
		s = &Spec{}
	}
	if c := s.profiles[profile]; c != nil {
		excerpt.Profiles[profile] = c
	}
	for _, r := range slices.Concat(standardRules(), specRules) {
		level, stated := s.levels[r.name]
		switch {
		case !stated || !profile.in(r.scope):
		case level == off:
			excerpt.Rules[r.name] = "off"
		default:
			excerpt.Rules[r.name] = level.String()
		}
	}
	text, _ := json.Marshal(excerpt) // none of its types can fail
	return string(text)
}
