// Package curve implements GOST R 34.10-2012. This version is not constant-time.
package curve

import (
	"crypto/rand"
	"errors"
	"fmt"
	"math/big"
	"slices"

	"github.com/dlmsca/dlmsca/internal/gost/streebog"
)

var (
	errOffCurve = errors.New("the point is not on the curve")
	errSubgroup = errors.New("the point is outside the subgroup of the curve")
)

// A PublicKey is a validated point.
type PublicKey struct {
	curve *Curve
	xy    []byte
}

// NewPublicKey validates LE(x) || LE(y).
func NewPublicKey(c *Curve, xy []byte) (*PublicKey, error) {
	if len(xy) != 2*c.size {
		return nil, fmt.Errorf("a point on %s has %d bytes, not %d", c, 2*c.size, len(xy))
	}
	if err := c.validateGeneric(xy); err != nil {
		return nil, fmt.Errorf("%w %s", err, c)
	}
	return &PublicKey{c, slices.Clone(xy)}, nil
}

// Curve returns the key's parameter set.
func (k *PublicKey) Curve() *Curve { return k.curve }

// Bytes returns LE(x) || LE(y).
func (k *PublicKey) Bytes() []byte { return slices.Clone(k.xy) }

// Precompute prepares a key that verifies often.
func (k *PublicKey) Precompute() {}

// Verify checks LE(r) || LE(s).
func (k *PublicKey) Verify(digest, sig []byte) bool {
	return len(digest) == k.curve.size && len(sig) == 2*k.curve.size && k.curve.verifyGeneric(k.xy, digest, sig)
}

// A PrivateKey is a key on paramSetB.
type PrivateKey struct {
	d      *big.Int
	public *PublicKey
}

func le(ns ...*big.Int) (out []byte) {
	for _, n := range ns {
		b := n.FillBytes(make([]byte, 32))
		slices.Reverse(b)
		out = append(out, b...)
	}
	return out
}

// GenerateKey returns a new key.
func GenerateKey() (*PrivateKey, error) {
	d, err := rand.Int(rand.Reader, paramSetB.q)
	if err != nil {
		return nil, err
	}
	return NewPrivateKey(le(d))
}

// NewPrivateKey takes 32 little-endian bytes.
func NewPrivateKey(d []byte) (*PrivateKey, error) {
	c, n := paramSetB, fromLittleEndian(d)
	if len(d) != 32 || n.Sign() == 0 || n.Cmp(c.q) >= 0 {
		return nil, errors.New("the private key is out of range")
	}
	return &PrivateKey{n, &PublicKey{c, le(c.affine(c.combine(n, new(big.Int), c.base())))}}, nil
}

// Unmask returns the key that is the product of 32-byte numbers.
func Unmask(factors []byte) (*PrivateKey, error) {
	d := big.NewInt(1)
	for f := range slices.Chunk(factors, 32) {
		d.Mul(d, fromLittleEndian(f)).Mod(d, paramSetB.q)
	}
	return NewPrivateKey(le(d))
}

// Public returns the public key.
func (k *PrivateKey) Public() *PublicKey { return k.public }

// Bytes returns LE(d).
func (k *PrivateKey) Bytes() []byte { return le(k.d) }

// Sign returns LE(r) || LE(s).
func (k *PrivateKey) Sign(digest []byte) ([]byte, error) {
	nonce, err := GenerateKey()
	if err != nil {
		return nil, err
	}
	r, e := fromLittleEndian(nonce.public.xy[:32]), fromLittleEndian(digest)
	s := plus(new(big.Int).Mul(r.Mod(r, paramSetB.q), k.d), e.Mul(e, nonce.d))
	return le(r, s.Mod(s, paramSetB.q)), nil
}

// VKO is the key agreement of RFC 7836.
func (k *PrivateKey) VKO(peer *PublicKey, ukm []byte) ([]byte, error) {
	c, n := paramSetB, fromLittleEndian(ukm)
	if peer.curve != c || n.Mul(n, k.d).Mod(n, c.q).Sign() == 0 {
		return nil, errors.New("the peer is not on paramSetB, or the UKM is zero")
	}
	sum := streebog.Sum256(le(c.affine(c.combine(new(big.Int), n, c.decode(peer.xy)))))
	return sum[:], nil
}
