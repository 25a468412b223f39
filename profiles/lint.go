package profiles

import (
	"github.com/dlmsca/dlmsca/cert"
	"github.com/dlmsca/dlmsca/crl"
	"github.com/dlmsca/dlmsca/csr"
	"github.com/dlmsca/dlmsca/gostx509"
	"github.com/dlmsca/dlmsca/keys"
)

// LintOptions give the context in which an object is linted.
type LintOptions struct {
	// Profile is what the certificate must be, or what the CSR is for.
	// It is detected if empty or unknown.
	Profile Profile
	// Issuer adds the rules that need it. A root is its own issuer.
	Issuer *cert.Certificate
	// SkipSignature is for a caller that verifies the signature itself.
	SkipSignature bool
}

// A target is the certificate, CSR or CRL that the rules check. Fields that
// these have in common are stored once.
type target struct {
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
	key        *keys.PublicKey // nil if keyErr is set
	keyErr     error
	departures []gostx509.Departure
	altNames   []cert.GeneralName
	entries    entryViolations

	conditions *conditions // set only for the rules of a spec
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
	v := target{
		scope: o.Profile.scope(), profile: o.Profile, issuer: o.Issuer, skipSignature: o.SkipSignature,
		cert: c, signed: c, algorithm: c.Algorithm(), subject: c.Subject(), extensions: c.Extensions(), spki: c.RawPublicKey(),
	}
	v.setKey(c.PublicKey())
	v.altNames, _ = v.extensions.SubjectAltNames()
	return v.run()
}

// LintRequest returns the rules that a CSR breaks.
func LintRequest(r *csr.Request, o LintOptions) Findings {
	if o.Profile.scope() == 0 {
		o.Profile = DetectRequest(r)
	}
	v := target{
		scope: entityRequests, profile: o.Profile, issuer: o.Issuer, skipSignature: o.SkipSignature,
		request: r, algorithm: r.Algorithm(), subject: r.Subject(), extensions: r.Extensions(), spki: r.RawPublicKey(),
	}
	if o.Profile.IsCA() {
		v.scope = caRequests
	}
	v.setKey(r.PublicKey())
	return v.run()
}

// LintCRL returns the rules that a CRL breaks. Its time is linear in the number
// of entries. It ignores the profile in the options.
func LintCRL(l *crl.List, o LintOptions) Findings {
	v := target{
		scope: crls, issuer: o.Issuer, skipSignature: o.SkipSignature,
		list: l, signed: l, algorithm: l.Algorithm(), extensions: l.Extensions(),
	}
	v.entries = checkEntries(l)
	return v.run()
}
