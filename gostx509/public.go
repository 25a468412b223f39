// Package gostx509 handles keys and signatures of GOST R 34.10-2012 as X.509
// encodes them. It follows RFC 9215, the English counterpart of
// R 1323565.1.023.
//
// Start with [ParsePublicKey] to verify, on any of the nine parameter sets,
// and with [GenerateKey] or [ParsePrivateKey] to sign, on paramSetB alone.
// Operations with a private key run in constant time. Keys are safe for
// concurrent use.
//
// Signatures are in X.509 order: s, then r, both big-endian. DLMS suite 9
// sends the same bytes reversed.
package gostx509

import (
	"errors"
	"fmt"
	"slices"
	"sync"

	"golang.org/x/crypto/cryptobyte"
	tag "golang.org/x/crypto/cryptobyte/asn1"

	"github.com/dlmsca/dlmsca/internal/der"
	"github.com/dlmsca/dlmsca/internal/gost/curve"
	"github.com/dlmsca/dlmsca/internal/gost/streebog"
)

// A PublicKey is a point that is known to lie in the subgroup of its curve.
type PublicKey struct {
	key        *curve.PublicKey
	departures []Departure
}

// NewPublicKey returns the key on paramSetB with the coordinates x and y, each
// 32 little-endian bytes.
func NewPublicKey(xy []byte) (*PublicKey, error) {
	return newPublicKey(curve.ParamSetB(), xy, nil)
}

func newPublicKey(c *curve.Curve, xy []byte, departures []Departure) (*PublicKey, error) {
	key, err := curve.NewPublicKey(c, xy)
	if err != nil {
		return nil, fmt.Errorf("invalid GOST public key: %w", err)
	}
	return &PublicKey{key, departures}, nil
}

// ParsePublicKey reads a DER SubjectPublicKeyInfo. It returns [ErrNotGOST] for
// another algorithm and wraps [ErrLegacy] for an older GOST. It accepts the
// encoding errors that real keys have, and [PublicKey.Departures] lists them.
func ParsePublicKey(spki []byte) (*PublicKey, error) {
	input := cryptobyte.String(spki)
	var info, algorithm cryptobyte.String
	if !input.ReadASN1(&info, tag.SEQUENCE) || !input.Empty() || !info.ReadASN1(&algorithm, tag.SEQUENCE) {
		return nil, errors.New("malformed SubjectPublicKeyInfo")
	}
	c, departures, err := parseAlgorithm(algorithm)
	if err != nil {
		return nil, err
	}
	var bits, xy cryptobyte.String
	if !info.ReadASN1BitStringAsBytes((*[]byte)(&bits)) || !info.Empty() ||
		!bits.ReadASN1(&xy, tag.OCTET_STRING) || !bits.Empty() {
		return nil, errors.New("malformed GOST public key: not an OCTET STRING in a BIT STRING (RFC 9215 section 4.3)")
	}
	return newPublicKey(c, xy, departures)
}

// Departures lists where the parsed encoding differs from the rules. The output of
// Marshal has no departure, except [TestCurve] for a key on such a curve.
func (k *PublicKey) Departures() []Departure { return slices.Clone(k.departures) }

// String names the algorithm and the curve, such as "GOST paramSetB".
func (k *PublicKey) String() string { return "GOST " + k.key.Curve().String() }

// IsParamSetB reports whether the key is on the curve of DLMS, under any of
// its three names.
func (k *PublicKey) IsParamSetB() bool { return k.key.Curve() == curve.ParamSetB() }

// Bytes returns x, then y, both little-endian: 64 or 128 bytes.
func (k *PublicKey) Bytes() []byte { return k.key.Bytes() }

// Marshal returns a conforming SubjectPublicKeyInfo. It gives the curve its
// TC 26 name, whatever name the key came with.
func (k *PublicKey) Marshal() []byte {
	xy := der.Append(make([]byte, 0, 136), tag.OCTET_STRING, k.key.Bytes())
	bits := der.Append(make([]byte, 0, 144), tag.BIT_STRING, []byte{0}, xy) // no unused bits
	return der.Sequence(algorithms()[k.key.Curve()], bits)
}

// algorithms returns the AlgorithmIdentifier of each curve, because a batch marshals many keys.
var algorithms = sync.OnceValue(func() map[*curve.Curve][]byte {
	all := map[*curve.Curve][]byte{}
	for _, set := range paramSets {
		var b cryptobyte.Builder
		addAlgorithm(&b, set.curve)
		all[set.curve] = b.BytesOrPanic()
	}
	return all
})

// Precompute builds a table that makes Verify several times faster. It is worth
// calling for a key that verifies hundreds of signatures. It does nothing on curves
// other than paramSetB.
func (k *PublicKey) Precompute() { k.key.Precompute() }

// Verify reports whether sig is the key's signature on message, which it hashes
// with the Streebog of the key's size. Its timing depends on the message.
func (k *PublicKey) Verify(message, sig []byte) bool {
	sig = slices.Clone(sig)
	slices.Reverse(sig)
	if k.key.Curve().Size() == 64 {
		digest := streebog.Sum512(message)
		return k.key.Verify(digest[:], sig)
	}
	digest := streebog.Sum256(message)
	return k.key.Verify(digest[:], sig)
}
