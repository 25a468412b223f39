package keys

import (
	"crypto"
	"crypto/ecdsa"
	"crypto/rand"
	"errors"
	"fmt"

	"github.com/dlmsca/dlmsca/gostx509"
)

// A PrivateKey signs and agrees on secrets in one of the suites. Printing it
// shows nothing secret.
type PrivateKey struct {
	public *PublicKey

	// Exactly one of these is set.
	signer crypto.Signer
	gost   *gostx509.PrivateKey
}

var errNotInMemory = errors.New("the private key is held by a device, and can only sign")

// Generate returns a new key.
func Generate(suite Suite) (*PrivateKey, error) {
	switch suite {
	case GOST:
		return newGOST(gostx509.GenerateKey())
	case P256, P384:
		key, err := ecdsa.GenerateKey(suite.curve().Curve, rand.Reader)
		if err != nil {
			return nil, err
		}
		return FromSigner(key)
	}
	return nil, errNoSuite(suite)
}

// NewPrivateKey returns the key with a given number, in the byte order of the
// suite's standard: big-endian for ECDSA, little-endian for GOST.
func NewPrivateKey(suite Suite, scalar []byte) (*PrivateKey, error) {
	switch suite {
	case GOST:
		return newGOST(gostx509.NewPrivateKey(scalar))
	case P256, P384:
		key, err := ecdsa.ParseRawPrivateKey(suite.curve().Curve, scalar)
		if err != nil {
			return nil, fmt.Errorf("not a %v private key: %w", suite, err)
		}
		return FromSigner(key)
	}
	return nil, errNoSuite(suite)
}

func newGOST(key *gostx509.PrivateKey, err error) (*PrivateKey, error) {
	if err != nil {
		return nil, err
	}
	return &PrivateKey{public: fromGOST(key.Public()), gost: key}, nil
}

// FromSigner wraps an external ECDSA key on P-256 or P-384, such as one in an HSM.
func FromSigner(signer crypto.Signer) (*PrivateKey, error) {
	key, ok := signer.Public().(*ecdsa.PublicKey)
	if !ok {
		return nil, errOutsideSuites("signing with a key that is not ECDSA")
	}
	c, ok := findCurve(func(c namedCurve) bool { return c.Curve == key.Curve })
	if !ok || c.suite == 0 {
		return nil, errOutsideSuites("signing on the curve " + key.Params().Name)
	}
	point, err := key.Bytes()
	if err != nil {
		return nil, err
	}
	public, err := c.publicKey(point)
	if err != nil {
		return nil, err
	}
	return &PrivateKey{public: public, signer: signer}, nil
}

// Public returns the public key.
func (k *PrivateKey) Public() *PublicKey { return k.public }

// Suite returns the key's suite.
func (k *PrivateKey) Suite() Suite { return k.public.suite }

// String names the kind of key.
func (k *PrivateKey) String() string { return k.public.name + " private key" }

// Sign hashes message and signs it with [Suite.Algorithm], and returns the
// signature as X.509 encodes it.
func (k *PrivateKey) Sign(message []byte) ([]byte, error) {
	if k.gost != nil {
		return k.gost.Sign(message)
	}
	h := k.Suite().Algorithm().scheme().hash
	return k.signer.Sign(rand.Reader, digest(h, message), h)
}

// SignRaw is like Sign, but returns r and s at fixed length as DLMS sends
// them: big-endian for ECDSA, little-endian for GOST.
func (k *PrivateKey) SignRaw(message []byte) ([]byte, error) {
	signature, err := k.Sign(message)
	if err != nil {
		return nil, err
	}
	return toRaw(k.Suite(), signature)
}

// Agree returns the secret shared with peer: the x coordinate of ECDH, or the
// result of VKO (RFC 7836 section 4.3.1). Only VKO uses ukm, a little-endian
// number; nil stands for 1.
func (k *PrivateKey) Agree(peer *PublicKey, ukm []byte) ([]byte, error) {
	if peer.suite != k.Suite() {
		return nil, fmt.Errorf("a %v key cannot agree on a secret with a %v key", k.public, peer)
	}
	if k.gost != nil {
		if ukm == nil {
			ukm = []byte{1}
		}
		return k.gost.VKO(peer.gost, ukm)
	}
	key, ok := k.signer.(*ecdsa.PrivateKey)
	if !ok {
		return nil, errNotInMemory
	}
	ours, err := key.ECDH()
	if err != nil {
		return nil, err
	}
	theirs, err := peer.ecdsa.ECDH()
	if err != nil {
		return nil, err
	}
	return ours.ECDH(theirs)
}
