package csr

import (
	"errors"
	"fmt"
	"strings"

	"golang.org/x/crypto/cryptobyte"
	"golang.org/x/crypto/cryptobyte/asn1"

	"github.com/dlmsca/dlmsca/cert"
	"github.com/dlmsca/dlmsca/internal/der"
	"github.com/dlmsca/dlmsca/keys"
)

const maxSize = 64 << 10

var oidExtensionRequest = der.OID("1.2.840.113549.1.9.14")

// Parse reads one DER CSR of at most 64 KiB. It does not check the signature. The
// result shares data's memory.
func Parse(data []byte) (*Request, error) {
	if len(data) > maxSize {
		return nil, errors.New("the CSR is larger than the limit of 64 KiB")
	}
	r := &Request{raw: data}
	if err := r.parse(); err != nil {
		return nil, fmt.Errorf("not a readable CSR: %w", err)
	}
	return r, nil
}

func (r *Request) parse() error {
	signed, err := der.ParseSigned(r.raw)
	if err != nil {
		return err
	}
	r.info = signed.TBS
	r.signature = signed.Signature
	if r.algorithm, err = keys.ParseAlgorithm(signed.Algorithm); err != nil {
		return err
	}
	if strings.HasPrefix(r.algorithm.String(), "ecdsa") {
		r.normaliseSignature()
	}
	return r.parseInfo()
}

func (r *Request) parseInfo() (err error) {
	s, _ := der.Whole(r.info, asn1.SEQUENCE)
	var version uint8
	var subject cryptobyte.String
	if !s.ReadASN1Integer(&version) {
		return errors.New("malformed version")
	}
	r.version = int(version) + 1
	if !s.ReadASN1Element(&subject, asn1.SEQUENCE) {
		return errors.New("malformed subject")
	}
	if r.subject, err = cert.ParseName(subject); err != nil {
		return fmt.Errorf("subject: %w", err)
	}
	if !s.ReadASN1Element((*cryptobyte.String)(&r.spki), asn1.SEQUENCE) {
		return errors.New("malformed subjectPKInfo")
	}
	if s.Empty() {
		r.oddities |= NoAttributes
		return nil
	}
	attributes, ok := der.Whole(s, der.Explicit(0))
	if !ok {
		return errors.New("malformed attributes")
	}
	return r.parseAttributes(attributes)
}

// parseAttributes keeps the requested extensions. A challenge password and
// other attributes have no use in a DLMS certificate.
func (r *Request) parseAttributes(s cryptobyte.String) error {
	for !s.Empty() {
		var attribute cryptobyte.String
		okAttribute := s.ReadASN1(&attribute, asn1.SEQUENCE)
		oid, okOID := der.ReadOID(&attribute)
		values, okValues := der.Whole(attribute, asn1.SET)
		if !okAttribute || !okOID || !okValues {
			return errors.New("malformed attribute")
		}
		if oid != oidExtensionRequest || values.Empty() {
			continue
		}
		extensions, err := cert.ParseExtensions(values)
		if err != nil {
			return fmt.Errorf("extensionRequest: %w", err)
		}
		r.extensions = append(r.extensions, extensions...)
	}
	return nil
}

// normaliseSignature reads r and s as unsigned numbers, and encodes them again in
// DER. Gurux .NET and Python leave out the 00 before a high bit, which makes three
// CSRs in four invalid. This is tolerated only in a CSR: it proves possession of a
// key once, whereas a certificate must have exactly one encoding.
func (r *Request) normaliseSignature() {
	signature, changed := der.UnsignedSignature(r.signature)
	if changed {
		r.signature = signature
		r.oddities |= UnsignedSignature
	}
}
