// Package lint applies the rules of profiles, templates and a spec to the
// certificates, CSRs and CRLs of a file.
package lint

import (
	"bytes"
	"slices"
	"sync"
	"time"

	"github.com/dlmsca/dlmsca/cert"
	"github.com/dlmsca/dlmsca/cmd/dlmsca/internal/report"
	"github.com/dlmsca/dlmsca/cmd/dlmsca/internal/walk"
	"github.com/dlmsca/dlmsca/crl"
	"github.com/dlmsca/dlmsca/csr"
	"github.com/dlmsca/dlmsca/internal/input"
	"github.com/dlmsca/dlmsca/profiles"
	"github.com/dlmsca/dlmsca/templates"
)

// Rules returns the rules of the profiles, followed by those of templates.
func Rules() []profiles.Rule { return append(profiles.Rules(), templates.Rules()...) }

// A Linter holds the options of one run. It is safe for concurrent use.
type Linter struct {
	Profile profiles.Profile // or "" to detect it
	// Templates apply to the certificates and CSRs of their own profiles.
	Templates []*templates.Template
	// OnlyFile, if set, is the only path of the run. If it holds one object and
	// there is one template, the object must have that template's profile.
	OnlyFile string
	Issuers  []*cert.Certificate
	Ignore   []string       // names of rules
	Spec     *profiles.Spec // or nil
	Now      time.Time      // for the spec's waivers

	seen sync.Map // the profiles of the objects so far
}

// File returns an item for each read error and each object of a file.
func (l *Linter) File(file walk.File) []report.Item {
	items := report.ItemsOf(file)
	for i, object := range file.Objects {
		item := report.NewItem(file, i)
		item.Profile = l.Profile
		if len(l.Templates) == 1 && file.Path == l.OnlyFile && item.Index == 0 {
			item.Profile = l.Templates[0].Profile()
		}
		item.SetError(l.lintObject(&item, object))
		items = append(items, item)
	}
	return items
}

// Adjust applies the spec's levels and waivers, and removes ignored findings.
func (l *Linter) Adjust(findings profiles.Findings, file string) profiles.Findings {
	findings = l.Spec.Apply(findings, file, l.Now)
	return slices.DeleteFunc(findings, func(f profiles.Finding) bool { return slices.Contains(l.Ignore, f.Rule) })
}

// UnusedTemplates returns the templates that have applied to nothing, although
// there were certificates or CSRs.
func (l *Linter) UnusedTemplates() []*templates.Template {
	unused := slices.Clone(l.Templates)
	sawAny := false
	for profile := range l.seen.Range {
		sawAny = true
		unused = slices.DeleteFunc(unused, func(t *templates.Template) bool { return appliesTo(t, profile.(profiles.Profile)) })
	}
	if !sawAny {
		return nil
	}
	return unused
}

// appliesTo gives a CSR that asks for no profile to every template.
func appliesTo(t *templates.Template, profile profiles.Profile) bool {
	return profile == "" || profile == t.Profile()
}

func (l *Linter) lintObject(item *report.Item, object input.Object) error {
	switch object.Kind {
	case input.Certificate:
		return l.lintCertificate(item, object.DER)
	case input.Request:
		return l.lintCSR(item, object.DER)
	}
	return l.lintCRL(item, object.DER)
}

func (l *Linter) lintCertificate(item *report.Item, der []byte) error {
	c, err := cert.Parse(der)
	if err != nil {
		return err
	}
	if item.Profile == "" {
		item.Profile = profiles.Detect(c)
	}
	item.SetCertificate(c)
	issuer := l.issuerOf(c.Issuer(), c.Extensions(), c.Raw())
	l.lintByClosest(item, func(t *templates.Template, profile profiles.Profile) (own, ofSpec profiles.Findings) {
		if t != nil {
			return t.Lint(c, issuer), l.Spec.Lint(c, profile)
		}
		return profiles.Lint(c, profiles.LintOptions{Profile: profile, Issuer: issuer}), l.Spec.Lint(c, profile)
	})
	return nil
}

func (l *Linter) lintCSR(item *report.Item, der []byte) error {
	r, err := csr.Parse(der)
	if err != nil {
		return err
	}
	if item.Profile == "" {
		item.Profile = profiles.DetectRequest(r)
	}
	var issuer *cert.Certificate
	if len(l.Issuers) > 0 { // a CSR names no issuer
		issuer = l.Issuers[0]
	}
	l.lintByClosest(item, func(t *templates.Template, profile profiles.Profile) (own, ofSpec profiles.Findings) {
		if t != nil {
			return t.LintRequest(r, issuer), l.Spec.LintRequest(r, profile)
		}
		return profiles.LintRequest(r, profiles.LintOptions{Profile: profile, Issuer: issuer}), l.Spec.LintRequest(r, profile)
	})
	item.SetHolder(r)
	return nil
}

// A lintFunc lints one object with a template, which may be nil.
type lintFunc func(*templates.Template, profiles.Profile) (own, ofSpec profiles.Findings)

// lintByClosest tries each template of the item's profile, and keeps the findings
// of the one that fits best. Meters and clients have different templates of one
// profile, and a certificate needs to fit only one of them.
func (l *Linter) lintByClosest(item *report.Item, lint lintFunc) {
	profile := item.Profile
	l.seen.LoadOrStore(profile, true)
	findingsFor := func(t *templates.Template, p profiles.Profile) profiles.Findings {
		findings, ofSpec := lint(t, p)
		for _, f := range ofSpec {
			// The template may name the same spec.
			isSame := func(g profiles.Finding) bool { return g.Rule == f.Rule && g.Expected == f.Expected }
			findings = append(slices.DeleteFunc(findings, isSame), f)
		}
		return l.Adjust(findings, item.File)
	}
	applied := false
	for _, t := range l.Templates {
		if !appliesTo(t, profile) {
			continue
		}
		findings := findingsFor(t, t.Profile())
		if !applied || len(findings.AtLeast(profiles.Error)) < len(item.Findings.AtLeast(profiles.Error)) {
			item.Profile = t.Profile()
			item.Findings = findings
		}
		applied = true
	}
	if !applied {
		item.Findings = findingsFor(nil, profile)
	}
}

func (l *Linter) lintCRL(item *report.Item, der []byte) error {
	item.Profile = ""
	list, err := crl.Parse(der)
	if err != nil {
		return err
	}
	item.Issuer = list.Issuer().String()
	issuer := l.issuerOf(list.Issuer(), list.Extensions(), nil)
	item.Findings = l.Adjust(profiles.LintCRL(list, profiles.LintOptions{Issuer: issuer}), item.File)
	return nil
}

// issuerOf returns the issuer that best matches an object's issuer name and
// authority key identifier. If none matches, it still returns one, so that the
// rules report the mismatch. The exception is a certificate that is itself one
// of the issuers: its own issuer was not given, so the result is nil.
func (l *Linter) issuerOf(name cert.Name, extensions cert.Extensions, raw []byte) (best *cert.Certificate) {
	authorityKeyID, _ := extensions.AuthorityKeyID()
	bestScore := -1
	isIssuer := false
	for _, c := range l.Issuers {
		score := 0
		if id, _ := c.Extensions().SubjectKeyID(); id != nil && bytes.Equal(id, authorityKeyID) {
			score++
		}
		if c.Subject().Equal(name) {
			score += 2
		}
		if score > bestScore {
			best = c
			bestScore = score
		}
		isIssuer = isIssuer || bytes.Equal(c.Raw(), raw)
	}
	if isIssuer && bestScore == 0 {
		return nil
	}
	return best
}
