package profiles

import (
	"errors"
	"fmt"
	"slices"

	"github.com/dlmsca/dlmsca/cert"
	"github.com/dlmsca/dlmsca/crl"
	"github.com/dlmsca/dlmsca/csr"
	"github.com/dlmsca/dlmsca/gostx509"
	"github.com/dlmsca/dlmsca/keys"
)

// LintOptions say what is known beside the object that is linted.
type LintOptions struct {
	// Profile is what the certificate must be, or what the request is for.
	// It is detected if empty or unknown.
	Profile Profile
	// Issuer adds the rules that need it. A root is its own issuer.
	Issuer *cert.Certificate
	// SkipSignature is for a caller that verifies the signature itself.
	SkipSignature bool
}

// A view is what the checks see: one certificate, request or CRL, with the
// parts that they share under one name.
type view struct {
	scope         scope
	profile       Profile
	issuer        *cert.Certificate // nil if unknown
	skipSignature bool

	cert    *cert.Certificate // exactly one of these is set
	request *csr.Request
	list    *crl.List

	signed     signed // a certificate or CRL
	algorithm  keys.Algorithm
	subject    cert.Name
	extensions cert.Extensions
	spki       []byte
	key        *keys.PublicKey // nil if keyErr is not
	keyErr     error
	departures []gostx509.Departure
	altNames   []cert.GeneralName
	entries    entryFaults
}

// signed is what a certificate and a CRL have in common.
type signed interface {
	Raw() []byte // nil before signing
	Signature() []byte
	OuterAlgorithm() keys.Algorithm
	Issuer() cert.Name
	CheckSignature(*keys.PublicKey) error
}

// Lint returns the rules that a certificate breaks. It does not look at the
// clock: whether a certificate is valid today is a question for package chain.
func Lint(c *cert.Certificate, o LintOptions) Findings {
	if o.Profile.scope() == 0 {
		o.Profile = Detect(c)
	}
	if o.Profile.IsRoot() {
		o.Issuer = nil
		if c.Subject().Equal(c.Issuer()) {
			o.Issuer = c
		}
	}
	v := view{
		scope: o.Profile.scope(), profile: o.Profile, issuer: o.Issuer, skipSignature: o.SkipSignature,
		cert: c, signed: c, algorithm: c.Algorithm(), subject: c.Subject(), extensions: c.Extensions(), spki: c.RawPublicKey(),
	}
	v.setKey(c.PublicKey())
	v.altNames, _ = v.extensions.SubjectAltNames()
	return v.run()
}

// LintRequest returns the rules that a request breaks.
func LintRequest(r *csr.Request, o LintOptions) Findings {
	if o.Profile.scope() == 0 {
		o.Profile = DetectRequest(r)
	}
	v := view{
		scope: entityRequests, profile: o.Profile, issuer: o.Issuer, skipSignature: o.SkipSignature,
		request: r, algorithm: r.Algorithm(), subject: r.Subject(), extensions: r.Extensions(), spki: r.RawPublicKey(),
	}
	if o.Profile.IsCA() {
		v.scope = caRequests
	}
	v.setKey(r.PublicKey())
	return v.run()
}

// LintCRL returns the rules that a revocation list breaks, in time linear in
// its entries. The profile in the options does not matter.
func LintCRL(l *crl.List, o LintOptions) Findings {
	v := view{
		scope: crls, issuer: o.Issuer, skipSignature: o.SkipSignature,
		list: l, signed: l, algorithm: l.Algorithm(), extensions: l.Extensions(),
	}
	v.entries = surveyEntries(l)
	return v.run()
}

// Approved is to-be-signed bytes in which lint found no error. A signer that
// takes nothing else cannot sign anything that breaks a profile. The zero
// Approved holds no bytes.
type Approved struct {
	tbs       []byte
	algorithm keys.Algorithm
	warnings  Findings
}

// Bytes returns a copy of the bytes that were judged.
func (a Approved) Bytes() []byte { return slices.Clone(a.tbs) }

// Algorithm returns the signature algorithm that the bytes name.
func (a Approved) Algorithm() keys.Algorithm { return a.algorithm }

// Warnings returns the findings below the level of an error.
func (a Approved) Warnings() Findings { return slices.Clone(a.warnings) }

var errNoIssuer = errors.New("only a root can be approved without its issuer")

// Approve parses and lints a tbsCertificate. The issuer is nil for a root. If
// a rule of level [Error] is broken, the error is a [*LintError].
func Approve(tbs []byte, profile Profile, issuer *cert.Certificate) (Approved, error) {
	if profile.scope() == 0 {
		return Approved{}, fmt.Errorf("%.40q is not a profile", profile)
	}
	if issuer == nil && !profile.IsRoot() {
		return Approved{}, errNoIssuer
	}
	tbs = slices.Clone(tbs) // before parsing, so that what is judged is what is kept
	c, err := cert.ParseTBS(tbs)
	if err != nil {
		return Approved{}, err
	}
	return approve(tbs, c.Algorithm(), Lint(c, LintOptions{Profile: profile, Issuer: issuer}))
}

// ApproveCRL is [Approve] for a tbsCertList.
func ApproveCRL(tbs []byte, issuer *cert.Certificate) (Approved, error) {
	if issuer == nil {
		return Approved{}, errNoIssuer
	}
	tbs = slices.Clone(tbs)
	l, err := crl.ParseTBS(tbs)
	if err != nil {
		return Approved{}, err
	}
	return approve(tbs, l.Algorithm(), LintCRL(l, LintOptions{Issuer: issuer}))
}

func approve(tbs []byte, algorithm keys.Algorithm, findings Findings) (Approved, error) {
	if err := findings.Err(); err != nil {
		return Approved{}, err
	}
	return Approved{tbs, algorithm, findings}, nil
}
