package records

import (
	"bytes"
	"cmp"
	"slices"

	"golang.org/x/crypto/cryptobyte"
	"golang.org/x/crypto/cryptobyte/asn1"

	"github.com/dlmsca/dlmsca/cert"
	"github.com/dlmsca/dlmsca/internal/der"
)

// ContainsDER reports whether list holds the DER of c.
func ContainsDER(list [][]byte, c *cert.Certificate) bool {
	return slices.ContainsFunc(list, func(der []byte) bool { return bytes.Equal(der, c.Raw()) })
}

// SameKey reports whether two certificates certify the same public key.
func SameKey(a, b *cert.Certificate) bool {
	keyA, errA := a.PublicKey()
	keyB, errB := b.PublicKey()
	return errA == nil && errB == nil && keyA.Equal(keyB)
}

// IsSelfIssued reports whether a certificate's subject and issuer are equal.
func IsSelfIssued(c *cert.Certificate) bool { return c.Subject().Equal(c.Issuer()) }

// NewerFirst sorts certificates by their validity, the latest first.
func NewerFirst(a, b *cert.Certificate) int {
	return cmp.Or(b.NotBefore().Compare(a.NotBefore()), b.NotAfter().Compare(a.NotAfter()))
}

// IssuerSerialOf returns the serial of its issuer's certificate that c names in
// authorityKeyIdentifier (RFC 5280 4.2.1.1). easy-rsa writes one by default, and
// OpenSSL then accepts no other certificate of that issuer. dlmsca never writes one.
func IssuerSerialOf(c *cert.Certificate) (serial cert.Serial, named bool) {
	extension, _ := c.Extensions().Find(cert.OIDAuthorityKeyID())
	body, ok := der.Whole(extension.Value, asn1.SEQUENCE)
	var number cryptobyte.String
	named = ok && body.SkipOptionalASN1(der.Implicit(0)) && body.SkipOptionalASN1(der.Explicit(1)) && body.ReadASN1(&number, der.Implicit(2))
	return cert.SerialFromBytes(number), named
}
