package cert

import (
	"errors"
	"time"

	"golang.org/x/crypto/cryptobyte/asn1"

	"github.com/dlmsca/dlmsca/internal/der"
	"github.com/dlmsca/dlmsca/keys"
)

// A Draft is the content of a version 3 certificate before it is signed. It
// encodes what it is given; package profiles decides whether that is right.
type Draft struct {
	Serial              Serial
	Algorithm           keys.Algorithm
	Issuer, Subject     Name
	NotBefore, NotAfter time.Time
	PublicKey           []byte // a SubjectPublicKeyInfo
	Extensions          Extensions
}

// Marshal returns the to-be-signed bytes.
func (d Draft) Marshal() ([]byte, error) {
	if d.Serial == (Serial{}) || d.Algorithm == (keys.Algorithm{}) || len(d.PublicKey) == 0 {
		return nil, errors.New("a certificate needs a serial, a signature algorithm and a key")
	}
	for _, t := range [...]time.Time{d.NotBefore, d.NotAfter} {
		if year := t.UTC().Year(); year < 0 || year > 9999 {
			return nil, errors.New("a certificate's validity cannot pass the year 9999")
		}
	}
	validity := der.AppendTime(make([]byte, 0, 34), d.NotBefore)
	validity = der.AppendTime(validity, d.NotAfter)

	body := make([]byte, 0, 1024) // Most certificates fit, and then this stays on the stack.
	body = der.Append(body, der.Explicit(0), []byte{byte(asn1.INTEGER), 1, 2})
	body = der.Append(body, asn1.INTEGER, d.Serial.Bytes())
	body = append(body, d.Algorithm.Marshal()...)
	body = append(body, d.Issuer.Raw()...)
	body = der.Append(body, asn1.SEQUENCE, validity)
	body = append(body, d.Subject.Raw()...)
	body = append(body, d.PublicKey...)
	if len(d.Extensions) > 0 {
		body = der.Append(body, der.Explicit(3), d.Extensions.Marshal())
	}
	return der.Sequence(body), nil
}

// Assemble joins to-be-signed bytes and their signature into a certificate.
func Assemble(tbs []byte, algorithm keys.Algorithm, signature []byte) (*Certificate, error) {
	return Parse(der.Signed{TBS: tbs, Algorithm: algorithm.Marshal(), Signature: signature}.Marshal())
}
