// Package ocsp reads OCSP requests and encodes responses (RFC 6960). It decides
// no status and holds no key.
package ocsp

import (
	"errors"
	"fmt"

	"golang.org/x/crypto/cryptobyte"
	"golang.org/x/crypto/cryptobyte/asn1"

	"github.com/dlmsca/dlmsca/cert"
	"github.com/dlmsca/dlmsca/internal/der"
)

// The limits on a request.
const (
	MaxRequestSize = 16 << 10
	maxCertIDs     = 64
	maxNonce       = 32 // RFC 8954 2.1
)

var oidNonce, _ = cert.ParseOID("1.3.6.1.5.5.7.48.1.2")

// A Request asks for the status of one or more certificates.
type Request struct {
	CertIDs []CertID
	// Nonce is the value of the nonce extension, or nil.
	Nonce []byte
}

var errNotARequest = errors.New("it is not an OCSP request in DER")

// ParseRequest reads an OCSPRequest. Its signature and requestorName are skipped,
// because anyone may ask.
func ParseRequest(data []byte) (*Request, error) {
	if len(data) > MaxRequestSize {
		return nil, fmt.Errorf("the request is larger than %d bytes", MaxRequestSize)
	}
	var tbs, list cryptobyte.String
	body, ok := der.Whole(data, asn1.SEQUENCE)
	if !ok || !body.ReadASN1(&tbs, asn1.SEQUENCE) || !body.SkipOptionalASN1(der.Explicit(0)) || !body.Empty() {
		return nil, errNotARequest
	}
	var version int
	if !tbs.ReadOptionalASN1Integer(&version, der.Explicit(0), 0) || !tbs.SkipOptionalASN1(der.Explicit(1)) || !tbs.ReadASN1(&list, asn1.SEQUENCE) {
		return nil, errNotARequest
	}
	if version != 0 {
		return nil, errors.New("the request is not of version 1")
	}
	extensions, err := readLastExtensions(tbs, der.Explicit(2))
	if err != nil {
		return nil, err
	}
	r := &Request{}
	r.Nonce, err = nonceOf(extensions)
	if err != nil {
		return nil, err
	}
	r.CertIDs, err = readRequestList(list)
	if err != nil {
		return nil, err
	}
	return r, nil
}

func readRequestList(list cryptobyte.String) (ids []CertID, err error) {
	if list.Empty() {
		return nil, errors.New("the request names no certificate")
	}
	for !list.Empty() {
		if len(ids) == maxCertIDs {
			return nil, fmt.Errorf("the request names more than %d certificates", maxCertIDs)
		}
		var single cryptobyte.String
		if !list.ReadASN1(&single, asn1.SEQUENCE) {
			return nil, errNotARequest
		}
		id, ok := readCertID(&single)
		if !ok {
			return nil, errors.New("the request has a malformed CertID")
		}
		if _, err := readLastExtensions(single, der.Explicit(0)); err != nil {
			return nil, err
		}
		ids = append(ids, id)
	}
	return ids, nil
}

// readLastExtensions reads the optional extensions that end a structure. One that
// is unknown may be ignored only if it is not critical (RFC 6960 4.1.2).
func readLastExtensions(rest cryptobyte.String, tag asn1.Tag) (cert.Extensions, error) {
	if rest.Empty() {
		return nil, nil
	}
	element, ok := der.Whole(rest, tag)
	if !ok {
		return nil, errNotARequest
	}
	extensions, err := cert.ParseExtensions(element)
	if err != nil {
		return nil, err
	}
	for _, e := range extensions {
		if e.Critical && e.ID != oidNonce {
			return nil, fmt.Errorf("the request has the unknown critical extension %s", e.ID.Name())
		}
	}
	return extensions, nil
}

func nonceOf(extensions cert.Extensions) (value []byte, err error) {
	for _, e := range extensions {
		if e.ID != oidNonce {
			continue
		}
		if value != nil {
			return nil, errors.New("the request has two nonces")
		}
		// RFC 2560 gave the nonce no syntax, so older clients leave out the inner OCTET STRING.
		nonce, wrapped := der.Whole(e.Value, asn1.OCTET_STRING)
		if !wrapped {
			nonce = e.Value
		}
		if len(nonce) == 0 || len(nonce) > maxNonce {
			return nil, fmt.Errorf("the nonce has %d bytes, but RFC 8954 allows 1 to %d", len(nonce), maxNonce)
		}
		value = e.Value
	}
	return value, nil
}
