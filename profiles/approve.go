package profiles

import (
	"errors"
	"fmt"
	"slices"

	"github.com/dlmsca/dlmsca/cert"
	"github.com/dlmsca/dlmsca/crl"
	"github.com/dlmsca/dlmsca/keys"
)

// Approved holds to-be-signed bytes in which lint found no error. A signer that
// accepts only this type cannot sign anything that breaks a profile. The zero
// Approved holds no bytes.
type Approved struct {
	tbs       []byte
	algorithm keys.Algorithm
	warnings  Findings
}

// Bytes returns a copy of the bytes that were linted.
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
	tbs = slices.Clone(tbs) // before parsing, so that the caller cannot change the linted bytes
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
