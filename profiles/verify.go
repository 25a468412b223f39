package profiles

import (
	"errors"
	"fmt"
	"slices"
	"sync"
	"time"

	"github.com/dlmsca/dlmsca/cert"
	"github.com/dlmsca/dlmsca/chain"
	"github.com/dlmsca/dlmsca/crl"
	"github.com/dlmsca/dlmsca/systitle"
)

// The reasons that [Verify] adds to those of package chain.
const (
	BrokenRule   chain.Reason = "broken-rule"   // a certificate of the path has a lint error
	WrongProfile chain.Reason = "wrong-profile" // the certificate is of another kind than was asked for
	WrongTitle   chain.Reason = "wrong-title"   // the certificate is for another holder than was asked for
)

// VerifyOptions says what a certificate is validated against.
type VerifyOptions struct {
	Chain chain.Options

	// Profile and Title, if set, are what the certificate must be.
	Profile Profile
	Title   *systitle.Title
	// OnlyRFC5280 leaves the path unlinted. Profile and Title are still checked.
	OnlyRFC5280 bool
	// Spec, if set, applies to every certificate of the path. Its waivers expire
	// by the clock, or by Chain.Time if that is later.
	Spec *Spec
}

// A Verdict is the outcome of [Verify].
type Verdict struct {
	// Path runs from the certificate towards its anchor. After a refusal it is
	// the path that came closest, and may not reach an anchor.
	Path []Link
	// Policies are those for which the path is valid; see [chain.Path].
	Policies []cert.OID
	// RevocationChecked says that CRLs determined the status: either no certificate
	// is revoked, or the one at fault is.
	RevocationChecked bool
	// Reason says why the certificate was refused. It is empty if it is valid.
	Reason chain.Reason
}

// A Link is one certificate of a [Verdict].
type Link struct {
	Certificate *cert.Certificate
	Anchor      bool
	AtFault     bool        // the refusal is about this certificate
	Profile     Profile     // empty if it was not linted
	Findings    Findings    // of all levels
	CRLs        []*crl.List // those that show it is not revoked, once the whole path has passed
}

// Verify looks for a path from a certificate to a trust anchor that is valid
// under RFC 5280, and on which no certificate has a lint error.
//
// Only a nil error means that the certificate is valid. A refusal comes with a
// verdict that explains it, and wraps a [*chain.Error] or a [*LintError] where
// one is the cause. The verdict is nil if the options are invalid.
func Verify(c *cert.Certificate, o VerifyOptions) (*Verdict, error) {
	v, err := NewVerifier(o)
	if err != nil {
		return nil, err
	}
	return v.Verify(c, Origin{})
}

// A Verifier validates many certificates with the same options. It checks and
// lints each CA once. It is safe for concurrent use.
type Verifier struct {
	options    VerifyOptions
	chain      *chain.Verifier
	waiverTime time.Time
	cas        map[*cert.Certificate]bool // those of the options
	caFindings sync.Map                   // Findings by caLink
}

// A caLink is a CA of the options with its issuer, which is nil for an anchor.
type caLink struct{ ca, issuer *cert.Certificate }

// An Origin says where a certificate came from.
type Origin struct {
	// File is compared with the paths of a spec's waivers.
	File string
	// Intermediates came with the certificate, and are used only for it.
	Intermediates []*cert.Certificate
}

// NewVerifier checks the options and prepares them.
func NewVerifier(o VerifyOptions) (*Verifier, error) {
	switch {
	case o.Profile != "" && o.Profile.scope() == 0:
		return nil, fmt.Errorf("%.40q is not a profile", o.Profile)
	case o.Spec != nil && o.OnlyRFC5280:
		return nil, errors.New("a spec narrows the DLMS rules, so they cannot be left out")
	}
	paths, err := chain.NewVerifier(o.Chain)
	if err != nil {
		return nil, err
	}
	v := &Verifier{options: o, chain: paths, waiverTime: time.Now(), cas: map[*cert.Certificate]bool{}}
	if o.Chain.Time.After(v.waiverTime) {
		v.waiverTime = o.Chain.Time
	}
	for _, c := range slices.Concat(o.Chain.Anchors, o.Chain.Intermediates) {
		v.cas[c] = true
	}
	return v, nil
}

// Verify is [Verify] with the verifier's options.
func (v *Verifier) Verify(c *cert.Certificate, origin Origin) (*Verdict, error) {
	o := &v.options
	var accepted *Verdict
	accept := func(path *chain.Path) error {
		verdict, err := v.lintPath(path, origin.File)
		if err != nil {
			return &rejection{verdict, err}
		}
		accepted = verdict
		return nil
	}
	_, err := v.chain.Verify(c, origin.Intermediates, accept)
	var ours *rejection
	var invalid *chain.Error
	switch {
	case err == nil:
		return accepted, nil
	case errors.As(err, &ours):
		return ours.verdict, ours.error
	case !errors.As(err, &invalid):
		return nil, err
	}
	verdict := &Verdict{Reason: invalid.Reason, RevocationChecked: invalid.Reason == chain.Revoked}
	for _, link := range invalid.Path {
		anchor := slices.ContainsFunc(o.Chain.Anchors, func(a *cert.Certificate) bool { return slices.Equal(a.Raw(), link.Raw()) })
		verdict.Path = append(verdict.Path, Link{Certificate: link, Anchor: anchor, AtFault: link == invalid.Certificate})
	}
	return verdict, err
}

// A rejection keeps the verdict on a path that failed lint, while the search
// tries other paths.
type rejection struct {
	verdict *Verdict
	error
}

// lintPath lints a valid path. Its error is about the lowest certificate at fault.
func (v *Verifier) lintPath(path *chain.Path, file string) (verdict *Verdict, err error) {
	verdict = &Verdict{Policies: path.Policies, RevocationChecked: path.CRLs != nil}
	for i := range path.Certificates {
		link := v.lintLink(path, i)
		var reason chain.Reason
		var refusal error
		if i == 0 {
			reason, refusal = v.options.checkIdentity(link)
		}
		link.Findings = v.options.Spec.Apply(link.Findings, file, v.waiverTime)
		if broken := link.Findings.Err(); refusal == nil && broken != nil {
			reason = BrokenRule
			refusal = fmt.Errorf("breaks the %v profile: %w", link.Profile, broken)
		}
		if reason == WrongProfile {
			link.Profile = Detect(link.Certificate)
			link.Findings = nil // they would only repeat that the profile is wrong
		}
		if err == nil && refusal != nil {
			c := link.Certificate
			link.AtFault = true
			verdict.Reason = reason
			err = fmt.Errorf("certificate \"%s\" (serial %.64s) %w", safeLine(c.Subject().String()), c.Serial(), refusal)
		}
		verdict.Path = append(verdict.Path, link)
	}
	return verdict, err
}

func (v *Verifier) lintLink(path *chain.Path, i int) Link {
	o := &v.options
	link := Link{Certificate: path.Certificates[i], Anchor: i == len(path.Certificates)-1}
	if path.CRLs != nil {
		link.CRLs = path.CRLs[i]
	}
	var options LintOptions
	if i == 0 {
		options.Profile = o.Profile
	}
	if !link.Anchor {
		options.Issuer = path.Certificates[i+1]
		options.SkipSignature = true // package chain has checked it
	}
	if !o.OnlyRFC5280 || options.Profile != "" {
		if options.Profile == "" {
			options.Profile = Detect(link.Certificate)
		}
		link.Profile = options.Profile
		link.Findings = v.lint(link.Certificate, options, i > 0)
	}
	return link
}

// lint keeps the findings of the options' CAs, since they are on many paths.
func (v *Verifier) lint(c *cert.Certificate, o LintOptions, isIssuer bool) Findings {
	link := caLink{c, o.Issuer}
	reusable := isIssuer && v.cas[c] && (o.Issuer == nil || v.cas[o.Issuer])
	if reusable {
		if kept, ok := v.caFindings.Load(link); ok {
			return slices.Clone(kept.(Findings))
		}
	}
	findings := append(Lint(c, o), v.options.Spec.Lint(c, o.Profile)...)
	if reusable {
		v.caFindings.Store(link, slices.Clone(findings))
	}
	return findings
}

// checkIdentity compares the first certificate of the path with what was asked for.
func (o VerifyOptions) checkIdentity(link Link) (chain.Reason, error) {
	// Detection is only a guess, so a certificate that passes every rule of the
	// requested profile is accepted. A spec's levels and waivers play no part in
	// that: they must not let a signing key pass as a key agreement key.
	if o.Profile != "" && link.Findings.Err() != nil {
		if detected := Detect(link.Certificate); detected != o.Profile {
			return WrongProfile, fmt.Errorf("is of the profile %v, not %v", detected, o.Profile)
		}
	}
	if o.Title == nil {
		return "", nil
	}
	title, err := link.Certificate.Title()
	switch {
	case link.Certificate.IsCA():
		return WrongTitle, fmt.Errorf("is a CA certificate, and not for the system title %v", *o.Title)
	case err != nil:
		return WrongTitle, fmt.Errorf("is not for the system title %v: %w", *o.Title, err)
	case title != *o.Title:
		return WrongTitle, fmt.Errorf("is for the system title %v, not %v", title, *o.Title)
	}
	return "", nil
}
