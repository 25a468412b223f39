package cert

import (
	"crypto/x509"
	"errors"
	"fmt"

	"github.com/dlmsca/dlmsca/keys"
)

// FromX509 converts a certificate of package crypto/x509. It parses c.Raw, so c
// must be a parsed certificate, not a template. It works for every suite.
func FromX509(c *x509.Certificate) (*Certificate, error) {
	if c == nil || len(c.Raw) == 0 {
		return nil, errors.New("the x509.Certificate has no Raw bytes: sign and parse it first")
	}
	return Parse(c.Raw)
}

// X509 converts the certificate for package crypto/x509.
//
// For GOST it fails with an error that matches [keys.ErrUnsupported]. Package
// crypto/x509 does not implement GOST, so the result would have no public key and
// a signature that cannot be verified. Use [Certificate.PublicKey] and package
// chain instead. It also fails for what only this package tolerates, such as a
// negative serial.
func (c *Certificate) X509() (*x509.Certificate, error) {
	if c.raw == nil {
		return nil, errors.New("the certificate is not signed yet")
	}
	parsed, err := x509.ParseCertificate(c.raw)
	if err != nil {
		return nil, fmt.Errorf("crypto/x509 cannot read the certificate: %w", err)
	}
	if parsed.SignatureAlgorithm == x509.UnknownSignatureAlgorithm {
		return nil, fmt.Errorf("the signature algorithm %v is %w by crypto/x509", c.inner, keys.ErrUnsupported)
	}
	if parsed.PublicKey == nil {
		kind := "the certificate's key algorithm"
		if key, err := c.PublicKey(); err == nil {
			kind = fmt.Sprintf("a %v key", key)
		}
		return nil, fmt.Errorf("%s is %w by crypto/x509", kind, keys.ErrUnsupported)
	}
	return parsed, nil
}
