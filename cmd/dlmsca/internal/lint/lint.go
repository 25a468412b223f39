// Package lint applies the rules of a profile, and of a template, to the
// certificates, CSRs and CRLs of a file.
package lint

import (
	"bytes"
	"context"
	"fmt"
	"iter"
	"slices"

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

// A Linter holds the options of one run. Linting does not change it.
type Linter struct {
	Profile  profiles.Profile    // or "" to detect it
	Template *templates.Template // or nil
	Issuers  []*cert.Certificate
	Ignore   []string // names of rules
}

// File yields a result for each read error and each object of a file, until ctx
// ends. The error is not nil if the result is for something unreadable.
func (l *Linter) File(ctx context.Context, file walk.File) iter.Seq2[report.Result, error] {
	return func(yield func(report.Result, error) bool) {
		for _, err := range file.Errors {
			if !yield(report.Result{File: file.Path}, err) {
				return
			}
		}
		for i, object := range file.Objects {
			if ctx.Err() != nil {
				return
			}
			result := report.Result{File: file.Path, Line: object.Line, Kind: kindNames[object.Kind]}
			if len(file.Objects) > 1 {
				result.Index = i + 1
			}
			err := l.lintObject(&result, object)
			if err != nil {
				err = fmt.Errorf("%s: %w", result.Location(), err)
			}
			result.Findings = slices.DeleteFunc(result.Findings, l.ignores)
			if !yield(result, err) {
				return
			}
		}
	}
}

var kindNames = map[input.Kind]report.Kind{input.Certificate: report.Certificate, input.Request: report.CSR, input.CRL: report.CRL}

func (l *Linter) ignores(f profiles.Finding) bool { return slices.Contains(l.Ignore, f.Rule) }

func (l *Linter) lintObject(result *report.Result, object input.Object) error {
	switch object.Kind {
	case input.Certificate:
		return l.lintCertificate(result, object.DER)
	case input.Request:
		return l.lintCSR(result, object.DER)
	}
	return l.lintCRL(result, object.DER)
}

func (l *Linter) lintCertificate(result *report.Result, der []byte) error {
	c, err := cert.Parse(der)
	if err != nil {
		return err
	}
	result.Issuer = c.Issuer().String()
	result.Serial = c.Serial().String()
	result.Profile = l.Profile
	if l.Profile == "" {
		result.Profile = profiles.Detect(c)
	}
	result.SetHolder(c)
	issuer := l.issuerOf(c.Issuer(), c.Extensions(), c.Raw())
	if l.Template != nil {
		result.Findings = l.Template.Lint(c, issuer)
	} else {
		result.Findings = profiles.Lint(c, profiles.LintOptions{Profile: result.Profile, Issuer: issuer})
	}
	return nil
}

func (l *Linter) lintCSR(result *report.Result, der []byte) error {
	r, err := csr.Parse(der)
	if err != nil {
		return err
	}
	result.Profile = l.Profile
	if l.Profile == "" {
		result.Profile = profiles.DetectRequest(r)
	}
	result.SetHolder(r)
	var issuer *cert.Certificate
	if len(l.Issuers) > 0 { // a CSR names no issuer
		issuer = l.Issuers[0]
	}
	if l.Template != nil {
		result.Findings = l.Template.LintRequest(r, issuer)
	} else {
		result.Findings = profiles.LintRequest(r, profiles.LintOptions{Profile: result.Profile, Issuer: issuer})
	}
	return nil
}

func (l *Linter) lintCRL(result *report.Result, der []byte) error {
	list, err := crl.Parse(der)
	if err != nil {
		return err
	}
	result.Issuer = list.Issuer().String()
	issuer := l.issuerOf(list.Issuer(), list.Extensions(), nil)
	result.Findings = profiles.LintCRL(list, profiles.LintOptions{Issuer: issuer})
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
