package ca

import (
	"crypto/rand"
	"encoding/binary"
	"errors"
	"fmt"
	"time"

	"github.com/dlmsca/dlmsca/cert"
	"github.com/dlmsca/dlmsca/crl"
	"github.com/dlmsca/dlmsca/csr"
	"github.com/dlmsca/dlmsca/keys"
	"github.com/dlmsca/dlmsca/profiles"
)

// A signer is a CA's open key. Nothing else in the engine signs, and it takes
// only what lint has approved.
type signer struct{ key *keys.PrivateKey }

func (s signer) signCertificate(approved profiles.Approved) (*cert.Certificate, error) {
	return sign(s, approved, cert.Assemble)
}

func (s signer) signCRL(approved profiles.Approved) (*crl.List, error) {
	return sign(s, approved, crl.Assemble)
}

// signRequest proves to a parent elsewhere that the CA holds its key.
func (s signer) signRequest(draft csr.Draft, profile profiles.Profile) (*csr.Request, error) {
	request, err := draft.Sign(s.key)
	if err != nil {
		return nil, fmt.Errorf("the CA's key failed to sign: %w", err)
	}
	if err := profiles.LintRequest(request, profiles.LintOptions{Profile: profile}).Err(); err != nil {
		return nil, refusal(BreaksProfile, err)
	}
	return request, nil
}

// sign verifies what it has signed: a faulty signature would cost a site
// visit, and can give the key away.
func sign[T interface{ CheckSignature(*keys.PublicKey) error }](s signer, approved profiles.Approved,
	assemble func([]byte, keys.Algorithm, []byte) (T, error)) (signed T, err error) {
	var none T
	tbs := approved.Bytes()
	if len(tbs) == 0 {
		return none, errors.New("nothing was approved for signing")
	}
	signature, err := s.key.Sign(tbs)
	if err != nil {
		return none, fmt.Errorf("the CA's key failed to sign: %w", err)
	}
	if signed, err = assemble(tbs, approved.Algorithm(), signature); err != nil {
		return none, err
	}
	if err := signed.CheckSignature(s.key.Public()); err != nil {
		return none, fmt.Errorf("the CA's key made a faulty signature, which was thrown away: %w", err)
	}
	return signed, nil
}

// newSerial returns 16 bytes: the bits 01, which keep it positive and of one
// length, 46 bits of milliseconds, so that the store's index grows at its end,
// and 80 random bits.
func newSerial(now time.Time) cert.Serial {
	var serial [16]byte
	binary.BigEndian.PutUint64(serial[:], 1<<62|uint64(now.UnixMilli())<<16&(1<<62-1))
	_, _ = rand.Read(serial[6:]) // never fails
	return cert.SerialFromBytes(serial[:])
}
