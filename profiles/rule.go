package profiles

import (
	"cmp"
	"fmt"
	"slices"
	"sync"

	"github.com/dlmsca/dlmsca/internal/termsafe"
)

// A Rule describes one line of the rule table. Its name never changes.
type Rule struct {
	Name     string    `json:"name"`
	Level    Level     `json:"level"`
	Clause   string    `json:"clause"`
	Expected string    `json:"expected"`
	Profiles []Profile `json:"profiles"` // the certificates that it applies to
	Requests bool      `json:"requests"` // whether it applies to CSRs
	CRLs     bool      `json:"crls"`     // whether it applies to CRLs
}

// Rules returns every rule, in the order in which findings are reported.
func Rules() []Rule {
	var list []Rule
	for _, r := range table() {
		public := Rule{
			Name: r.name, Level: r.level, Clause: r.clause, Expected: r.expected, Profiles: []Profile{},
			Requests: r.scope&requests != 0, CRLs: r.scope&crls != 0,
		}
		for _, p := range All() {
			if p.in(r.scope) {
				public.Profiles = append(public.Profiles, p)
			}
		}
		list = append(list, public)
	}
	return list
}

// A scope is a set of profiles, with further bits for CSRs and CRLs.
type scope uint16

// The first of these are in the order of [All].
const (
	root scope = 1 << iota
	subCA
	dataSign
	keyAgree
	tls
	smkiRoot
	smkiIssuing
	deviceSign
	deviceAgree
	orgSign
	orgAgree
	responder
	entityRequests
	caRequests
	crls

	greenBookCAs      = root | subCA
	greenBookEntities = dataSign | keyAgree | tls
	greenBookProfiles = greenBookCAs | greenBookEntities
	smkiCAs           = smkiRoot | smkiIssuing
	devices           = deviceSign | deviceAgree
	organisations     = orgSign | orgAgree
	smki              = smkiCAs | devices | organisations
	roots             = root | smkiRoot
	cas               = greenBookCAs | smkiCAs
	certificates      = greenBookProfiles | smki | responder
	requests          = entityRequests | caRequests
)

// scope returns the profile's bit, which is 0 for an unknown profile.
func (p Profile) scope() scope {
	if i := slices.Index(All(), p); i >= 0 {
		return 1 << i
	}
	return 0
}

func (p Profile) in(s scope) bool { return p.scope()&s != 0 }

// A rule is one row of the rule table. Its check returns nil if the target is as
// expected.
type rule struct {
	name     string
	level    Level
	scope    scope
	clause   string
	expected string
	check    check
}

type check func(*target) *violation

// A violation is what a check found. If expected is set, it replaces the rule's
// more general text.
type violation struct{ found, expected string }

func found(format string, args ...any) *violation {
	return &violation{found: fmt.Sprintf(format, args...)}
}

func (f *violation) expect(format string, args ...any) *violation {
	f.expected = fmt.Sprintf(format, args...)
	return f
}

// foundIf returns a violation with a fixed text if broken is true. A check whose
// text needs formatting tests its condition first and then calls found: issuing
// runs every check, and should not format text that it never shows.
func foundIf(broken bool, text string) *violation {
	if broken {
		return &violation{found: text}
	}
	return nil
}

var table = sync.OnceValue(func() []rule {
	return slices.Concat(fieldRules, issuerRules, keyRules, gostRules(), nameRules(),
		extensionListRules, greenBookTable.rules(), extensionValueRules,
		smkiRules(), smkiTable.rules(), responderRules, requestRules, crlRules, specRules, setRules)
})

// run applies the standards' rules of the target's scope.
func (v *target) run() Findings { return v.apply(standardRules()) }

// standardRules is the table without its end: the rules that need a [Spec] or a [Set].
func standardRules() []rule { return table()[:len(table())-len(specRules)-len(setRules)] }

func (v *target) apply(rules []rule) (findings Findings) {
	for i := range rules {
		r := &rules[i]
		if r.scope&v.scope == 0 {
			continue
		}
		if f := r.check(v); f != nil {
			findings = append(findings, r.finding(f))
		}
	}
	return findings
}

func (r *rule) finding(f *violation) Finding {
	expected := cmp.Or(f.expected, r.expected)
	return Finding{Rule: r.name, Level: r.level, Clause: r.clause, Found: safeLine(f.found), Expected: safeLine(expected)}
}

// safeLine makes text safe to print and truncates it, so that a hostile
// certificate cannot flood or control a terminal.
func safeLine(text string) string {
	const limit = 400
	line := []rune(termsafe.Line(text))
	if len(line) > limit {
		return string(line[:limit]) + "…"
	}
	return string(line)
}
