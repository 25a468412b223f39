package keys

import (
	"bytes"
	"errors"
	"slices"

	"golang.org/x/crypto/cryptobyte"
	"golang.org/x/crypto/cryptobyte/asn1"

	"github.com/dlmsca/dlmsca/internal/der"
)

// fromRaw turns a DLMS signature into its X.509 form.
func fromRaw(suite Suite, raw []byte) []byte {
	if suite == GOST {
		return reversed(raw)
	}
	r, s := raw[:len(raw)/2], raw[len(raw)/2:]
	return der.Sequence(der.Element(asn1.INTEGER, der.Unsigned(r)), der.Element(asn1.INTEGER, der.Unsigned(s)))
}

// toRaw turns an X.509 signature into its DLMS form.
func toRaw(suite Suite, signature []byte) ([]byte, error) {
	if suite == GOST {
		return reversed(signature), nil
	}
	size := suite.Size()
	raw := make([]byte, 2*size)
	body, ok := der.Whole(signature, asn1.SEQUENCE)
	for _, half := range [][]byte{raw[:size], raw[size:]} {
		var n cryptobyte.String
		ok = ok && body.ReadASN1(&n, asn1.INTEGER)
		n = bytes.TrimLeft(n, "\x00")
		if !ok || len(n) > size {
			return nil, errors.New("the signer returned a malformed ECDSA signature")
		}
		copy(half[size-len(n):], n)
	}
	return raw, nil
}

// reversed maps LE(r), LE(s) of R 1323565.1.032 to BE(s), BE(r) of RFC 9215
// section 2, and back.
func reversed(b []byte) []byte {
	b = slices.Clone(b)
	slices.Reverse(b)
	return b
}
