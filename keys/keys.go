// Package keys offers one API for the keys of all DLMS security suites: ECDSA
// on P-256 and P-384, and GOST R 34.10-2012.
//
// Start with [Generate] or [DecodePrivateKey] for a key that signs, and with
// [ParsePublicKey] for one that verifies. Public keys outside the suites (RSA,
// P-521, the other GOST curves) verify too, so that other PKIs' chains can be
// validated, but this package does not sign with them.
//
// Keys are validated once, when they are generated or read. They never change
// afterwards and are safe for concurrent use.
package keys

import (
	"bytes"
	"crypto"
	"crypto/ecdsa"
	"crypto/rsa"
	"crypto/sha256"
	"errors"
	"fmt"
	"slices"

	"github.com/dlmsca/dlmsca/gostx509"
)

var (
	// ErrSignature means that a signature does not verify.
	ErrSignature = errors.New("the signature does not verify")
	// ErrUnsupported means that a key or algorithm is well formed, but of a
	// kind that this package does not implement.
	ErrUnsupported = errors.New("not supported")
)

// A PublicKey verifies signatures.
type PublicKey struct {
	suite Suite
	name  string
	spki  []byte
	point []byte

	// Exactly one of these is set.
	ecdsa *ecdsa.PublicKey
	gost  *gostx509.PublicKey
	rsa   *rsa.PublicKey
}

// A Fingerprint identifies a public key however it was encoded: it is the
// SHA-256 digest of [PublicKey.Marshal].
type Fingerprint [sha256.Size]byte

// String returns the fingerprint in upper-case hex.
func (f Fingerprint) String() string { return fmt.Sprintf("%X", f[:]) }

// Suite returns the key's suite, or 0 if it has none.
func (k *PublicKey) Suite() Suite { return k.suite }

// String names the kind of key, such as "P-256" or "RSA 2048".
func (k *PublicKey) String() string { return k.name }

// Marshal returns the SubjectPublicKeyInfo as the profiles demand it: the
// point uncompressed, and the DLMS GOST curve under the name paramSetB.
func (k *PublicKey) Marshal() []byte { return slices.Clone(k.spki) }

// Point returns x and y as DLMS sends them: at fixed length, big-endian for
// ECDSA and little-endian for GOST. It is nil for an RSA key.
func (k *PublicKey) Point() []byte { return slices.Clone(k.point) }

// Fingerprint returns the key's fingerprint.
func (k *PublicKey) Fingerprint() Fingerprint { return sha256.Sum256(k.spki) }

// Equal reports whether both are the same key.
func (k *PublicKey) Equal(other *PublicKey) bool {
	return other != nil && bytes.Equal(k.spki, other.spki)
}

// Precompute prepares a key that will verify hundreds of signatures.
func (k *PublicKey) Precompute() {
	if k.gost != nil {
		k.gost.Precompute()
	}
}

// Verify checks a signature as X.509 encodes it. The error wraps
// [ErrSignature] or [ErrUnsupported].
func (k *PublicKey) Verify(algorithm Algorithm, message, signature []byte) error {
	s := algorithm.scheme()
	if s.family == unsupported {
		return fmt.Errorf("the signature algorithm %v is %w", algorithm, ErrUnsupported)
	}
	if s.family != k.family() {
		return fmt.Errorf("%w: a %v key cannot have signed with %v", ErrSignature, k, algorithm)
	}
	var ok bool
	switch {
	case k.ecdsa != nil:
		ok = ecdsa.VerifyASN1(k.ecdsa, digest(s.hash, message), signature)
	case k.gost != nil:
		ok = k.gost.Verify(message, signature)
	default:
		ok = k.verifyRSA(algorithm, s.hash, message, signature) == nil
	}
	if !ok {
		return ErrSignature
	}
	return nil
}

func (k *PublicKey) verifyRSA(algorithm Algorithm, h crypto.Hash, message, signature []byte) error {
	if algorithm.oid == oidRSAPSS {
		return rsa.VerifyPSS(k.rsa, h, digest(h, message), signature, nil)
	}
	return rsa.VerifyPKCS1v15(k.rsa, h, digest(h, message), signature)
}

// VerifyRaw checks a signature as DLMS sends it; see [PrivateKey.SignRaw].
func (k *PublicKey) VerifyRaw(message, signature []byte) error {
	if k.suite == 0 {
		return fmt.Errorf("a %v key is %w in DLMS", k, ErrUnsupported)
	}
	if len(signature) != 2*k.suite.Size() {
		return fmt.Errorf("%w: it has %d bytes, and %v makes %d", ErrSignature, len(signature), k, 2*k.suite.Size())
	}
	return k.Verify(k.suite.Algorithm(), message, fromRaw(k.suite, signature))
}

func (k *PublicKey) family() family {
	switch {
	case k.ecdsa != nil:
		return familyECDSA
	case k.rsa != nil:
		return familyRSA
	case len(k.point) == 2*GOST.Size():
		return familyGOST256
	}
	return familyGOST512
}
