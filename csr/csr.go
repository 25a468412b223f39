// Package csr reads, checks and creates certificate signing requests (PKCS#10,
// RFC 2986).
//
// Start with [Decode] for a file's content, or [New] to create a CSR. Like
// package cert, it parses leniently and keeps the raw bytes. It also tolerates
// known encoding errors of metering software, and reports them; see [Oddity].
package csr

import (
	"encoding/pem"
	"errors"
	"fmt"
	"sync"

	"golang.org/x/crypto/cryptobyte/asn1"

	"github.com/dlmsca/dlmsca/cert"
	"github.com/dlmsca/dlmsca/internal/der"
	"github.com/dlmsca/dlmsca/internal/hint"
	"github.com/dlmsca/dlmsca/internal/input"
	"github.com/dlmsca/dlmsca/keys"
	"github.com/dlmsca/dlmsca/systitle"
)

// A Request is a parsed CSR. It is safe for concurrent use.
type Request struct {
	raw, info, spki, signature []byte

	version    int
	subject    cert.Name
	extensions cert.Extensions
	algorithm  keys.Algorithm
	oddities   Oddity

	keyOnce sync.Once
	key     *keys.PublicKey
	keyErr  error
}

// An Oddity is an encoding error that leaves a CSR's meaning clear.
type Oddity uint32

// The oddities.
const (
	// UnsignedSignature: r or s of an ECDSA signature is written as a bare
	// number, without the leading 00 that DER wants or with one too many.
	UnsignedSignature Oddity = 1 << iota
	// NoAttributes: the attributes field is left out instead of empty.
	NoAttributes
)

// Decode returns the only CSR in a file's content: DER, PEM, base64 or hex.
func Decode(data []byte) (*Request, error) {
	object, err := input.One(data, input.Request)
	if err != nil {
		return nil, err
	}
	return Parse(object.DER)
}

// New returns the CSR of a meter or client. Its subject is the system title as the
// common name, and it has no extensions.
func New(key *keys.PrivateKey, title systitle.Title) (*Request, error) {
	return Draft{Subject: cert.NewName(cert.NewAttribute(cert.OIDCommonName(), title.String()))}.Sign(key)
}

// A Draft is the content of a CSR before it is signed.
type Draft struct {
	Subject    cert.Name
	Extensions cert.Extensions
}

// Sign returns the CSR for key.
func (d Draft) Sign(key *keys.PrivateKey) (*Request, error) {
	var attributes []byte
	if len(d.Extensions) > 0 {
		attributes = der.Sequence(der.Element(asn1.OBJECT_IDENTIFIER, []byte(oidExtensionRequest)),
			der.Element(asn1.SET, d.Extensions.Marshal()))
	}
	info := der.Sequence(der.Element(asn1.INTEGER, []byte{0}), d.Subject.Raw(), key.Public().Marshal(),
		der.Element(der.Explicit(0), attributes))
	signature, err := key.Sign(info)
	if err != nil {
		return nil, err
	}
	return Parse(der.Signed{TBS: info, Algorithm: key.Suite().Algorithm().Marshal(), Signature: signature}.Marshal())
}

// Raw returns the CSR's DER.
func (r *Request) Raw() []byte { return r.raw }

// PEM returns the CSR as a PEM block.
func (r *Request) PEM() []byte {
	return pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE REQUEST", Bytes: r.raw})
}

// RawPublicKey returns subjectPKInfo as the CSR encodes it.
func (r *Request) RawPublicKey() []byte { return r.spki }

// Version returns the version number, not its encoding. Only version 1 is defined.
func (r *Request) Version() int { return r.version }

// Subject returns the requested name.
func (r *Request) Subject() cert.Name { return r.subject }

// Extensions returns the requested extensions.
func (r *Request) Extensions() cert.Extensions { return r.extensions }

// Algorithm returns the signature algorithm.
func (r *Request) Algorithm() keys.Algorithm { return r.algorithm }

// Has reports whether the CSR has an oddity.
func (r *Request) Has(o Oddity) bool { return r.oddities&o != 0 }

// Title returns the system title that the CSR names; see [cert.TitleOf].
func (r *Request) Title() (systitle.Title, error) { return cert.TitleOf(r.subject, r.extensions) }

// PublicKey returns the key to be certified, or why it is unusable.
func (r *Request) PublicKey() (*keys.PublicKey, error) {
	r.keyOnce.Do(func() { r.key, r.keyErr = keys.ParsePublicKey(r.spki) })
	return r.key, r.keyErr
}

// CheckSignature verifies the proof of possession: that the key in the CSR signed
// the CSR's original bytes.
func (r *Request) CheckSignature() error {
	key, err := r.PublicKey()
	if err != nil {
		return err
	}
	err = key.Verify(r.algorithm, r.info, r.signature)
	if err == nil {
		return nil
	}
	if errors.Is(err, keys.ErrSignature) && key.Suite() != 0 && key.VerifyRaw(r.info, r.signature) == nil {
		encoding := "a DER SEQUENCE of two INTEGERs (RFC 5480 appendix A)"
		if key.Suite() == keys.GOST {
			encoding = "s and then r, both big-endian (RFC 9215 section 2)"
		}
		err = hint.With(fmt.Errorf("%w: it is raw r||s, as PKCS#11 and DLMS encode it", err),
			"the software that made the CSR must encode the signature as %s", encoding)
	}
	return fmt.Errorf("no proof of possession: %w", err)
}
