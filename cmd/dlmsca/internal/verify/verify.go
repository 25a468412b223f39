// Package verify validates the certificates of files and bundles, for a report.
package verify

import (
	"errors"
	"fmt"
	"iter"
	"slices"

	"github.com/dlmsca/dlmsca/cert"
	"github.com/dlmsca/dlmsca/chain"
	"github.com/dlmsca/dlmsca/cmd/dlmsca/internal/report"
	"github.com/dlmsca/dlmsca/cmd/dlmsca/internal/walk"
	"github.com/dlmsca/dlmsca/internal/input"
	"github.com/dlmsca/dlmsca/internal/termsafe"
	"github.com/dlmsca/dlmsca/profiles"
)

// A Checker validates with one set of options. It is safe for concurrent use.
type Checker struct {
	options  profiles.VerifyOptions
	verifier *profiles.Verifier
}

// New checks the options and prepares them.
func New(options profiles.VerifyOptions) (*Checker, error) {
	verifier, err := profiles.NewVerifier(options)
	return &Checker{options, verifier}, err
}

// File validates the certificates of a small file. Its CAs may complete the
// paths of the others.
func (v *Checker) File(file walk.File) []report.Item {
	var b bundle
	if len(file.Objects) > 1 {
		b = scanBundle(slices.Values(file.Objects))
	}
	return v.check(file, b.cas, b.issuers)
}

// ForLarge returns what validates the parts of one large file.
func (v *Checker) ForLarge(all iter.Seq[input.Object]) func(walk.File) []report.Item {
	b := scanBundle(all)
	if len(b.cas) > 0 {
		// With a verifier of its own, the file's CAs are checked only once.
		options := v.options
		options.Chain.Intermediates = slices.Concat(options.Chain.Intermediates, b.cas)
		v, _ = New(options) // they differ from the checked options only in these certificates
	}
	return func(part walk.File) []report.Item { return v.check(part, nil, b.issuers) }
}

// check leaves out the issuers, which are validated on the paths of the others.
func (v *Checker) check(file walk.File, intermediates []*cert.Certificate, issuers map[string]bool) []report.Item {
	items := report.ItemsOf(file)
	for i, object := range file.Objects {
		if issuers[string(object.DER)] {
			continue
		}
		item := report.NewItem(file, i)
		item.SetError(v.checkOne(&item, object.DER, intermediates))
		items = append(items, item)
	}
	return items
}

func (v *Checker) checkOne(item *report.Item, der []byte, intermediates []*cert.Certificate) error {
	c, err := cert.Parse(der)
	if err != nil {
		return err
	}
	verdict, refusal := v.verifier.Verify(c, profiles.Origin{File: item.File, Intermediates: intermediates})
	if verdict == nil {
		return refusal
	}
	item.Profile = verdict.Path[0].Profile
	if item.Profile == "" && !v.options.OnlyRFC5280 {
		item.Profile = profiles.Detect(c)
	}
	item.SetCertificate(c)
	item.Reason = verdict.Reason
	item.NoPolicy = refusal == nil && len(v.options.Chain.Policies) > 0 && len(verdict.Policies) == 0
	if _, isLint := errors.AsType[*profiles.LintError](refusal); refusal != nil && !isLint {
		item.Findings = profiles.Findings{refusalFinding(verdict.Reason, refusal)}
	}
	item.Findings = append(item.Findings, pathFindings(verdict.Path)...)
	return nil
}

// refusalFinding makes a reason a finding, so that every format can show it.
func refusalFinding(reason chain.Reason, refusal error) profiles.Finding {
	f := profiles.Finding{Rule: string(reason), Level: profiles.Error, Found: "that " + termsafe.Line(refusal.Error())}
	switch reason {
	case profiles.WrongProfile:
		f.Clause = "--profile"
		f.Expected = "a certificate of the profile that was asked for"
	case profiles.WrongTitle:
		f.Clause = "--title"
		f.Expected = "a certificate for the system title that was asked for"
	default:
		f.Clause = "RFC 5280 6"
		f.Expected = "a valid path to a trust anchor"
	}
	return f
}

// pathFindings returns all findings of the first certificate, and the errors of
// its CAs. Their warnings would be repeated for every certificate.
func pathFindings(path []profiles.Link) profiles.Findings {
	findings := path[0].Findings
	for _, link := range path[1:] {
		for _, f := range link.Findings {
			if f.Level == profiles.Error {
				f.Found = fmt.Sprintf(`%s, in the CA "%.200s"`, f.Found, termsafe.Line(link.Certificate.Subject().String()))
				findings = append(findings, f)
			}
		}
	}
	return findings
}
