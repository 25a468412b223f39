package signing

import (
	"github.com/dlmsca/dlmsca/ca/internal/bulk"
	"github.com/dlmsca/dlmsca/cert"
	"github.com/dlmsca/dlmsca/keys"
	"github.com/dlmsca/dlmsca/profiles"
)

// An Unverified is a new certificate whose signature is still to be verified. Only
// [Unverified.Verify] gives the certificate to other packages.
type Unverified struct {
	certificate *cert.Certificate
	issuer      *keys.PublicKey
	proven      bool
}

// SignUnverified is [Signer.SignCertificate] for a caller that verifies many signatures together.
func (s Signer) SignUnverified(approved profiles.Approved) (*Unverified, error) {
	c, err := signOnly(s, approved, cert.Assemble)
	if err != nil {
		return nil, err
	}
	return &Unverified{certificate: c, issuer: s.key.Public()}, nil
}

// Prove verifies signatures in bulk, so that [Unverified.Verify] has only the rest to do.
func Prove(all []*Unverified) {
	byIssuer := map[*keys.PublicKey][]*Unverified{}
	for _, u := range all {
		byIssuer[u.issuer] = append(byIssuer[u.issuer], u)
	}
	for issuer, some := range byIssuer {
		certificates := make([]*cert.Certificate, len(some))
		for i, u := range some {
			certificates[i] = u.certificate
		}
		for i, proven := range bulk.ProveSigned(issuer, certificates) {
			some[i].proven = proven
		}
	}
}

// Verify returns the certificate if its signature is valid.
func (u *Unverified) Verify() (*cert.Certificate, error) {
	if u.proven {
		return u.certificate, nil
	}
	return verified(u.certificate, u.issuer)
}
