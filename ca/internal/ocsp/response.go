package ocsp

import (
	"crypto/sha1"
	"time"

	"golang.org/x/crypto/cryptobyte/asn1"

	"github.com/dlmsca/dlmsca/cert"
	"github.com/dlmsca/dlmsca/internal/der"
	"github.com/dlmsca/dlmsca/keys"
)

// A ResponseStatus is an OCSPResponseStatus (RFC 6960 4.2.1).
type ResponseStatus byte

// The statuses of a response.
const (
	successful       ResponseStatus = 0
	MalformedRequest ResponseStatus = 1
	InternalError    ResponseStatus = 2
	TryLater         ResponseStatus = 3
	Unauthorized     ResponseStatus = 6
)

// ErrorResponse returns the unsigned response that holds only a status.
func ErrorResponse(status ResponseStatus) []byte { return der.Sequence(status.marshal()) }

func (s ResponseStatus) marshal() []byte { return der.Element(asn1.ENUM, []byte{byte(s)}) }

// A CertStatus is the status of one certificate.
type CertStatus uint8

// The statuses of a certificate. The zero value is Unknown.
const (
	Unknown CertStatus = iota
	Good
	Revoked
)

// A SingleResponse answers one CertID.
type SingleResponse struct {
	CertID CertID
	Status CertStatus

	// These are set if the status is Revoked. InvalidSince may be zero.
	RevokedAt, InvalidSince time.Time
	Reason                  cert.Reason
}

// A Response is the content of a BasicOCSPResponse before it is signed.
type Response struct {
	Responses              []SingleResponse
	ThisUpdate, NextUpdate time.Time
	Nonce                  []byte
}

// A Signer is a responder's private key.
type Signer interface {
	Sign(message []byte) (keys.Algorithm, []byte, error)
}

var (
	oidBasicResponse, _  = cert.ParseOID("1.3.6.1.5.5.7.48.1.1")
	oidInvalidityDate, _ = cert.ParseOID("2.5.29.24")
)

// Sign returns a successful OCSPResponse, which includes the responder's certificate.
func (r *Response) Sign(responder *cert.Certificate, key Signer) ([]byte, error) {
	tbs := r.marshal(responder)
	algorithm, signature, err := key.Sign(tbs)
	if err != nil {
		return nil, err
	}
	certificates := der.Element(der.Explicit(0), der.Sequence(responder.Raw()))
	basic := der.Sequence(tbs, algorithm.Marshal(), der.BitString(signature), certificates)
	responseBytes := der.Sequence(oidBasicResponse.Marshal(), der.Element(asn1.OCTET_STRING, basic))
	return der.Sequence(successful.marshal(), der.Element(der.Explicit(0), responseBytes)), nil
}

// marshal returns the ResponseData. It names the responder by its key, because all
// of a CA's responder certificates have the same subject.
func (r *Response) marshal(responder *cert.Certificate) []byte {
	responderID := der.Element(der.Explicit(2), der.Element(asn1.OCTET_STRING, digest(sha1.New, keyBits(responder))))
	thisUpdate := generalizedTime(r.ThisUpdate)
	nextUpdate := der.Element(der.Explicit(0), generalizedTime(r.NextUpdate))
	var responses [][]byte
	for _, single := range r.Responses {
		responses = append(responses, der.Sequence(single.CertID.raw, single.marshalStatus(), thisUpdate, nextUpdate, single.marshalExtensions()))
	}
	var extensions []byte
	if r.Nonce != nil {
		extensions = der.Element(der.Explicit(1), cert.Extensions{{ID: oidNonce, Value: r.Nonce}}.Marshal())
	}
	producedAt := thisUpdate
	return der.Sequence(responderID, producedAt, der.Sequence(responses...), extensions)
}

func (s *SingleResponse) marshalStatus() []byte {
	switch s.Status {
	case Good:
		return der.Element(der.Implicit(0))
	case Revoked:
		var reason []byte
		if s.Reason != cert.Unspecified { // RFC 5280 5.3.1 leaves this reason out.
			reason = der.Element(der.Explicit(0), der.Element(asn1.ENUM, []byte{byte(s.Reason)}))
		}
		return der.Element(der.Explicit(1), generalizedTime(s.RevokedAt), reason)
	}
	return der.Element(der.Implicit(2))
}

// marshalExtensions returns the invalidity date, as on a CRL (RFC 6960 4.4.5).
func (s *SingleResponse) marshalExtensions() []byte {
	if s.InvalidSince.IsZero() {
		return nil
	}
	return der.Element(der.Explicit(1), cert.Extensions{{ID: oidInvalidityDate, Value: generalizedTime(s.InvalidSince)}}.Marshal())
}

func generalizedTime(t time.Time) []byte { return der.AppendGeneralizedTime(nil, t) }
