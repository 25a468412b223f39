package keys

import (
	"bytes"
	"crypto/elliptic"
	"fmt"
	"math/big"
	"slices"

	"golang.org/x/crypto/cryptobyte"
	"golang.org/x/crypto/cryptobyte/asn1"

	"github.com/dlmsca/dlmsca/internal/der"
)

// ErrExplicitCurve means that a public key spells out the parameters of a known
// curve in place of naming it. It also matches [ErrUnsupported].
var ErrExplicitCurve = fmt.Errorf("it has explicit curve parameters in place of the curve's name, which is %w (RFC 5480 2.1.1)", ErrUnsupported)

var oidPrimeField = der.OID("1.2.840.10045.1.1")

// matchExplicitCurve returns the curve of a suite that a SpecifiedECDomain (SEC 1
// C.2) describes. Every parameter must match, the generator included.
func matchExplicitCurve(parameters cryptobyte.String) (namedCurve, bool) {
	var domain, field, equation, a, b, generator cryptobyte.String
	var prime, order big.Int
	if !parameters.ReadASN1(&domain, asn1.SEQUENCE) || !domain.SkipASN1(asn1.INTEGER) || !domain.ReadASN1(&field, asn1.SEQUENCE) {
		return namedCurve{}, false
	}
	fieldType, _ := der.ReadOID(&field)
	wellFormed := fieldType == oidPrimeField && field.ReadASN1Integer(&prime) &&
		domain.ReadASN1(&equation, asn1.SEQUENCE) && equation.ReadASN1(&a, asn1.OCTET_STRING) && equation.ReadASN1(&b, asn1.OCTET_STRING) &&
		domain.ReadASN1(&generator, asn1.OCTET_STRING) && domain.ReadASN1Integer(&order)
	if !wellFormed {
		return namedCurve{}, false
	}
	return findCurve(func(c namedCurve) bool {
		want := c.Params()
		minusThree := new(big.Int).Sub(want.P, big.NewInt(3))
		return c.suite != 0 && prime.Cmp(want.P) == 0 && order.Cmp(want.N) == 0 &&
			new(big.Int).SetBytes(a).Cmp(minusThree) == 0 && new(big.Int).SetBytes(b).Cmp(want.B) == 0 && c.isGenerator(generator)
	})
}

func (c namedCurve) isGenerator(point []byte) bool {
	x, y := c.Params().Gx, c.Params().Gy
	uncompressed := slices.Concat([]byte{4}, x.FillBytes(make([]byte, c.size)), y.FillBytes(make([]byte, c.size)))
	return bytes.Equal(point, uncompressed) || bytes.Equal(point, elliptic.MarshalCompressed(c.Curve, x, y))
}

// parseExplicitKey reads an ECPrivateKey whose curve is spelled out, as
// "openssl ecparam -param_enc explicit" writes it.
// Only the file is unusual: CSRs and certificates for the key name its curve.
func parseExplicitKey(sec1 []byte, parameters cryptobyte.String) (*PrivateKey, error) {
	c, ok := matchExplicitCurve(parameters)
	if !ok {
		return nil, errOutsideSuites("a curve whose explicit parameters are not those of P-256 or P-384")
	}
	scalar, _ := splitSEC1(sec1)
	scalar = bytes.TrimLeft(scalar, "\x00")
	if len(scalar) == 0 || len(scalar) > c.size {
		return nil, errMalformedKey
	}
	padded := make([]byte, c.size)
	defer clear(padded)
	copy(padded[c.size-len(scalar):], scalar)
	return NewPrivateKey(c.suite, padded)
}
