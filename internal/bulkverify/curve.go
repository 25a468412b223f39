package bulkverify

import (
	"crypto/elliptic"
	"crypto/sha256"
	"crypto/sha512"
	"math/big"
	"slices"
	"sync"

	"github.com/dlmsca/dlmsca/internal/gost/curve"
	"github.com/dlmsca/dlmsca/internal/gost/streebog"
)

// A Curve is y² = x³ − 3x + b mod p, together with a signature scheme and a hash. Its
// points form a group of prime order n, and n < p.
type Curve struct {
	name            string
	size            int // in bytes, of p, n and a digest
	isGOST          bool
	p, b, n, gx, gy *big.Int

	once     sync.Once
	verifier *verifier
}

var (
	// P256 returns ECDSA on P-256 with SHA-256.
	P256 = sync.OnceValue(func() *Curve { return nistCurve("P256", elliptic.P256().Params()) })
	// P384 returns ECDSA on P-384 with SHA-384.
	P384 = sync.OnceValue(func() *Curve { return nistCurve("P384", elliptic.P384().Params()) })
	// GOST returns GOST R 34.10-2012 on paramSetB with Streebog-256.
	GOST = sync.OnceValue(func() *Curve {
		c := &Curve{name: "GOST", size: curve.ParamSetB().Size(), isGOST: true}
		c.p, c.b, c.n, c.gx, c.gy = curve.ParamSetB().Parameters()
		return c
	})
)

func nistCurve(name string, params *elliptic.CurveParams) *Curve {
	return &Curve{name: name, size: params.BitSize / 8, p: params.P, b: params.B, n: params.N, gx: params.Gx, gy: params.Gy}
}

// Digest hashes a message with the curve's hash.
func (c *Curve) Digest(message []byte) []byte {
	switch {
	case c.isGOST:
		digest := streebog.Sum256(message)
		return digest[:]
	case c.size == sha256.Size:
		digest := sha256.Sum256(message)
		return digest[:]
	}
	digest := sha512.Sum384(message)
	return digest[:]
}

// decode reads a coordinate or a digest, which GOST writes in little-endian order.
func (c *Curve) decode(z *big.Int, encoded []byte) *big.Int {
	if !c.isGOST {
		return z.SetBytes(encoded)
	}
	var buffer [maxSize]byte
	reversed := append(buffer[:0], encoded...)
	slices.Reverse(reversed)
	return z.SetBytes(reversed)
}

// encode is the inverse of decode.
func (c *Curve) encode(x *big.Int) []byte {
	encoded := x.FillBytes(make([]byte, c.size))
	if c.isGOST {
		slices.Reverse(encoded)
	}
	return encoded
}

func (c *Curve) encodePoint(x, y *big.Int) []byte { return append(c.encode(x), c.encode(y)...) }

// decodePoint reads a key whose coordinates are below p. It overwrites scratch.
func (c *Curve) decodePoint(x, y *number, key []byte, scratch *big.Int) bool {
	if len(key) != 2*c.size {
		return false
	}
	for i, coordinate := range []*number{x, y} {
		c.decode(scratch, key[i*c.size:(i+1)*c.size])
		if scratch.Cmp(c.p) >= 0 {
			return false
		}
		*coordinate = newNumber(scratch)
	}
	return true
}
