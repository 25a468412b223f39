// Package cert reads and writes X.509 certificates and their names.
//
// Start with [Decode] for a file's content or [Parse] for DER. Parsing is
// lenient: anything with the structure of a certificate is returned, even with
// an invalid key, algorithm or extension, so that package profiles can say what
// is wrong with it. Parsing does not check the signature; package chain does.
//
// Slices that go into or come out of this package share the certificate's
// memory and must not be changed.
package cert

import (
	"bytes"
	"encoding/pem"
	"errors"
	"fmt"
	"sync"
	"time"

	"github.com/dlmsca/dlmsca/internal/input"
	"github.com/dlmsca/dlmsca/keys"
	"github.com/dlmsca/dlmsca/systitle"
)

// Indefinite returns the notAfter of a certificate that has no well-defined expiry
// date (Green Book 9.2.6.4.3.4). It overflows time.Duration and UnixNano.
func Indefinite() time.Time { return time.Date(9999, 12, 31, 23, 59, 59, 0, time.UTC) }

// A Certificate is a parsed certificate. It is safe for concurrent use.
type Certificate struct {
	raw, tbs, spki, signature []byte

	version             int
	serial              Serial
	inner, outer        keys.Algorithm
	issuer, subject     Name
	notBefore, notAfter time.Time
	extensions          Extensions
	oddities            Oddity

	key *lazyKey
}

// A lazyKey is a public key that is parsed and validated on first use.
type lazyKey struct {
	once sync.Once
	key  *keys.PublicKey
	err  error
}

// An Oddity is a rare or non-conforming encoding that parsing tolerates.
type Oddity uint32

// The oddities.
const (
	PaddedSerial    Oddity = 1 << iota // the serial has redundant leading bytes
	OddTime                            // a time is not written as RFC 5280 4.1.2.5 demands
	OddExtensions                      // the list is empty, or a critical flag is BER but not DER
	IssuerUniqueID                     // the field is present
	SubjectUniqueID                    // the field is present
)

// Decode returns the certificates in a file's content, at least one. It takes
// DER, PEM, base64, hex and PKCS#7, and skips other objects in a bundle.
func Decode(data []byte) ([]*Certificate, error) {
	objects, err := input.All(data, input.Certificate)
	if err != nil {
		return nil, err
	}
	certificates := make([]*Certificate, len(objects))
	for i, object := range objects {
		if certificates[i], err = Parse(object.DER); err != nil {
			if len(objects) > 1 {
				err = fmt.Errorf("certificate %d of %d: %w", i+1, len(objects), err)
			}
			return nil, err
		}
	}
	return certificates, nil
}

// Raw returns the certificate's DER, or nil if it came from [ParseTBS].
func (c *Certificate) Raw() []byte { return c.raw }

// PEM returns the certificate as a PEM block.
func (c *Certificate) PEM() []byte {
	return pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: c.raw})
}

// MarshalText returns [Certificate.PEM].
func (c *Certificate) MarshalText() ([]byte, error) { return c.PEM(), nil }

// UnmarshalText reads one certificate into a zero Certificate.
func (c *Certificate) UnmarshalText(text []byte) error {
	object, err := input.One(text, input.Certificate)
	if err != nil {
		return err
	}
	parsed, err := Parse(bytes.Clone(object.DER))
	if err == nil {
		*c = *parsed
	}
	return err
}

// RawTBS returns the signed part, tbsCertificate.
func (c *Certificate) RawTBS() []byte { return c.tbs }

// RawPublicKey returns subjectPublicKeyInfo as the certificate encodes it.
func (c *Certificate) RawPublicKey() []byte { return c.spki }

// Signature returns signatureValue.
func (c *Certificate) Signature() []byte { return c.signature }

// Version returns the version number, not its encoding: 3 for a v3 certificate.
func (c *Certificate) Version() int { return c.version }

// Serial returns the serial number.
func (c *Certificate) Serial() Serial { return c.serial }

// Algorithm returns the signature algorithm that the signed part names.
func (c *Certificate) Algorithm() keys.Algorithm { return c.inner }

// OuterAlgorithm returns the unsigned copy of Algorithm, which must equal it.
func (c *Certificate) OuterAlgorithm() keys.Algorithm { return c.outer }

// Issuer returns the issuer's name.
func (c *Certificate) Issuer() Name { return c.issuer }

// Subject returns the subject's name.
func (c *Certificate) Subject() Name { return c.subject }

// NotBefore returns the first second of validity.
func (c *Certificate) NotBefore() time.Time { return c.notBefore }

// NotAfter returns the last second of validity; see [Indefinite].
func (c *Certificate) NotAfter() time.Time { return c.notAfter }

// Extensions returns the extensions in their order.
func (c *Certificate) Extensions() Extensions { return c.extensions }

// Has reports whether the certificate has an oddity.
func (c *Certificate) Has(o Oddity) bool { return c.oddities&o != 0 }

// PublicKey returns the certified key, or why it is unusable.
func (c *Certificate) PublicKey() (*keys.PublicKey, error) {
	c.key.once.Do(func() { c.key.key, c.key.err = keys.ParsePublicKey(c.spki) })
	return c.key.key, c.key.err
}

// Title returns the holder's system title; see [TitleOf].
func (c *Certificate) Title() (systitle.Title, error) { return TitleOf(c.subject, c.extensions) }

// KeyUsage returns what the key may do. An absent or malformed keyUsage allows
// nothing here, since every DLMS profile demands one.
func (c *Certificate) KeyUsage() KeyUsage {
	usage, _ := c.extensions.KeyUsage()
	return usage
}

// IsCA reports whether basicConstraints says that the subject is a CA.
func (c *Certificate) IsCA() bool {
	constraints, _ := c.extensions.BasicConstraints()
	return constraints.CA
}

// CheckSignature verifies that the key signed the certificate. It checks nothing
// else, such as validity or revocation.
func (c *Certificate) CheckSignature(issuer *keys.PublicKey) error {
	if c.raw == nil {
		return errors.New("the certificate is not signed yet")
	}
	if c.inner != c.outer {
		return fmt.Errorf("%w: the certificate names two different signature algorithms", keys.ErrSignature)
	}
	return issuer.Verify(c.inner, c.tbs, c.signature)
}
