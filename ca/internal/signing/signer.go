package signing

import (
	"errors"
	"fmt"

	"github.com/dlmsca/dlmsca/ca/internal/refusal"
	"github.com/dlmsca/dlmsca/cert"
	"github.com/dlmsca/dlmsca/crl"
	"github.com/dlmsca/dlmsca/csr"
	"github.com/dlmsca/dlmsca/keys"
	"github.com/dlmsca/dlmsca/profiles"
)

// A Signer is a CA's open key. Nothing else in the engine signs, and it takes
// only what lint has approved.
type Signer struct{ key *keys.PrivateKey }

// SignCertificate signs an approved certificate, and verifies the signature.
func (s Signer) SignCertificate(approved profiles.Approved) (*cert.Certificate, error) {
	return sign(s, approved, cert.Assemble)
}

// SignCRL signs an approved CRL, and verifies the signature.
func (s Signer) SignCRL(approved profiles.Approved) (*crl.List, error) {
	return sign(s, approved, crl.Assemble)
}

// SignCSR signs a CA's CSR. It requests the profile's extensions, because some
// parents copy them. A CA that has a key identifier must keep it.
func (s Signer) SignCSR(profile profiles.Profile, subject cert.Name, keyID []byte, policies []cert.OID) (*csr.Request, error) {
	if keyID == nil {
		keyID = profiles.LongKeyID.Of(s.key.Public().Marshal())
	}
	extensions := profile.Extensions(profiles.Content{Subject: subject, SubjectKeyID: keyID, Policies: policies})
	return s.signAndLintCSR(csr.Draft{Subject: subject, Extensions: extensions}, profile)
}

// signAndLintCSR proves to an external parent that the CA holds its key.
func (s Signer) signAndLintCSR(draft csr.Draft, profile profiles.Profile) (*csr.Request, error) {
	request, err := draft.Sign(s.key)
	if err != nil {
		return nil, fmt.Errorf("the CA's key failed to sign: %w", err)
	}
	if err := profiles.LintRequest(request, profiles.LintOptions{Profile: profile}).Err(); err != nil {
		return nil, refusal.Wrap(refusal.BreaksProfile, err)
	}
	return request, nil
}

// A signedObject is a certificate or a CRL.
type signedObject interface{ CheckSignature(*keys.PublicKey) error }

// sign verifies what it has signed: a faulty signature would cost a site
// visit, and can reveal the key.
func sign[T signedObject](s Signer, approved profiles.Approved, assemble func([]byte, keys.Algorithm, []byte) (T, error)) (none T, _ error) {
	signed, err := signOnly(s, approved, assemble)
	if err != nil {
		return none, err
	}
	return verified(signed, s.key.Public())
}

func signOnly[T signedObject](s Signer, approved profiles.Approved, assemble func([]byte, keys.Algorithm, []byte) (T, error)) (none T, _ error) {
	tbs := approved.Bytes()
	if len(tbs) == 0 {
		return none, errors.New("nothing was approved for signing")
	}
	signature, err := s.key.Sign(tbs)
	if err != nil {
		return none, fmt.Errorf("the CA's key failed to sign: %w", err)
	}
	return assemble(tbs, approved.Algorithm(), signature)
}

func verified[T signedObject](signed T, key *keys.PublicKey) (none T, _ error) {
	if err := signed.CheckSignature(key); err != nil {
		return none, fmt.Errorf("the CA's key made a faulty signature, which was discarded: %w", err)
	}
	return signed, nil
}
