package rules

import (
	"time"

	"github.com/dlmsca/dlmsca/ca/internal/hierarchy"
	"github.com/dlmsca/dlmsca/ca/internal/refusal"
	"github.com/dlmsca/dlmsca/cert"
	"github.com/dlmsca/dlmsca/keys"
	"github.com/dlmsca/dlmsca/profiles"
)

const (
	// responderValidity is short, because clients do not check whether a
	// responder's certificate is revoked (RFC 6960 4.2.2.2.1).
	responderValidity = 72 * time.Hour
	// responderBackdate is for clients whose clocks are slow.
	responderBackdate = time.Hour
)

// BuildResponder makes the bytes of a certificate for a CA's delegated OCSP
// responder, and checks them as [Build] does. Policies are the PKI's default.
func BuildResponder(issuer *hierarchy.Authority, key *keys.PublicKey, policies []cert.OID, now time.Time) (profiles.Approved, error) {
	draft := cert.Draft{
		Serial: newSerial(now), Algorithm: issuer.Key.Suite().Algorithm(), PublicKey: key.Marshal(),
		Issuer: issuer.Cert.Subject(), Subject: responderName(issuer.Cert.Subject()),
		NotBefore: now.Add(-responderBackdate), NotAfter: now.Add(responderValidity),
	}
	if draft.NotAfter.After(issuer.Cert.NotAfter()) {
		draft.NotAfter = issuer.Cert.NotAfter()
	}
	if policies == nil {
		policies, _ = issuer.Cert.Extensions().Policies() // A CA above may require an explicit policy.
	}
	draft.Extensions = profiles.OCSPResponder.Extensions(profiles.Content{
		Subject: draft.Subject, AuthorityKeyID: issuer.KeyID(), SubjectKeyID: profiles.LongKeyID.Of(draft.PublicKey), Policies: policies,
	})
	tbs, err := draft.Marshal()
	if err != nil {
		return profiles.Approved{}, err
	}
	approved, err := profiles.Approve(tbs, profiles.OCSPResponder, issuer.Cert)
	if err != nil {
		return profiles.Approved{}, refusal.Wrap(refusal.BreaksProfile, err)
	}
	constraints := issuer.Constraints()
	if constraints == nil {
		return approved, nil
	}
	c, err := cert.ParseTBS(tbs)
	if err != nil {
		return profiles.Approved{}, err
	}
	if err := constraints.Check(c); err != nil {
		return profiles.Approved{}, refusal.New(refusal.BadChain, "a responder's certificate would not validate under CA %q: %w", issuer.Name, err)
	}
	return approved, nil
}

// responderName is the CA's name with another CN. The other attributes keep their
// order, so that the name usually meets the same name constraints.
func responderName(issuer cert.Name) cert.Name {
	var attributes []cert.Attribute
	for _, a := range issuer.Attributes() {
		if a.Type != cert.OIDCommonName() {
			a.Joined = false
			attributes = append(attributes, a)
		}
	}
	return cert.NewName(append(attributes, cert.NewAttribute(cert.OIDCommonName(), "OCSP responder"))...)
}
