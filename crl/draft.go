package crl

import (
	"errors"
	"fmt"
	"iter"
	"math/big"
	"slices"
	"time"

	"golang.org/x/crypto/cryptobyte/asn1"

	"github.com/dlmsca/dlmsca/cert"
	"github.com/dlmsca/dlmsca/internal/der"
	"github.com/dlmsca/dlmsca/keys"
)

// A Draft is the content of a version 2 CRL before it is signed. It encodes
// what it is given; package profiles decides whether that is right.
type Draft struct {
	Algorithm              keys.Algorithm
	Issuer                 cert.Name // the CA's subject
	ThisUpdate, NextUpdate time.Time // a zero NextUpdate is left out

	AuthorityKeyID []byte          // the CA's subjectKeyIdentifier; left out if empty
	Number         *big.Int        // cRLNumber; left out if nil
	Extensions     cert.Extensions // any others

	// Entries is read once, and may be nil. An error from it fails the whole
	// CRL, since an incomplete CRL would make revoked certificates valid again.
	Entries iter.Seq2[Entry, error]
}

// Marshal returns the to-be-signed bytes.
func (d Draft) Marshal() ([]byte, error) {
	switch {
	case d.Algorithm == (keys.Algorithm{}) || d.ThisUpdate.IsZero():
		return nil, errors.New("a CRL needs a signature algorithm and a time of issue")
	case !isEncodableTime(d.ThisUpdate) || !isEncodableTime(d.NextUpdate):
		return nil, errors.New("a CRL's times cannot pass the year 9999")
	case d.Number != nil && d.Number.Sign() < 0:
		return nil, errors.New("a CRL's number cannot be negative")
	}
	head := slices.Concat([]byte{byte(asn1.INTEGER), 1, 1}, d.Algorithm.Marshal(), d.Issuer.Raw())
	head = der.AppendTime(head, d.ThisUpdate)
	if !d.NextUpdate.IsZero() {
		head = der.AppendTime(head, d.NextUpdate)
	}
	chunks, size, err := encodeEntries(d.Entries)
	if err != nil {
		return nil, err
	}
	if size > 0 { // RFC 5280 5.1.2.6: an empty list is left out
		head = der.AppendHeader(head, asn1.SEQUENCE, size)
	}
	return der.Sequence(slices.Concat([][]byte{head}, chunks, [][]byte{d.marshalExtensions()})...), nil
}

func (d Draft) marshalExtensions() []byte {
	var list cert.Extensions
	if len(d.AuthorityKeyID) > 0 {
		list = append(list, cert.Extension{ID: cert.OIDAuthorityKeyID(), Value: der.Sequence(der.Element(der.Implicit(0), d.AuthorityKeyID))})
	}
	if d.Number != nil {
		list = append(list, cert.Extension{ID: oidNumber, Value: der.Element(asn1.INTEGER, der.Unsigned(d.Number.Bytes()))})
	}
	list = append(list, d.Extensions...)
	if len(list) == 0 {
		return nil
	}
	return der.Element(der.Explicit(0), list.Marshal())
}

// encodeEntries returns the entries' DER in chunks. Their total is not known
// beforehand, and one growing buffer would be copied again and again.
func encodeEntries(entries iter.Seq2[Entry, error]) (chunks [][]byte, size int, err error) {
	if entries == nil {
		return nil, 0, nil
	}
	const chunkSize = 64 << 10
	var chunk, body []byte
	for e, err := range entries {
		if err != nil {
			return nil, 0, err
		}
		if body, err = e.appendContent(body[:0]); err != nil {
			return nil, 0, err
		}
		const longestHeader = 6
		if len(chunk)+longestHeader+len(body) > chunkSize {
			chunks = append(chunks, chunk)
			size += len(chunk)
			chunk = make([]byte, 0, chunkSize)
		}
		if size > maxSize {
			return nil, 0, errTooLarge
		}
		chunk = der.Append(chunk, asn1.SEQUENCE, body)
	}
	return append(chunks, chunk), size + len(chunk), nil
}

func (e Entry) appendContent(dst []byte) ([]byte, error) {
	switch {
	case e.Serial == (cert.Serial{}):
		return nil, errors.New("a CRL entry needs a serial")
	case e.Time.IsZero() || !isEncodableTime(e.Time) || !isEncodableTime(e.InvalidSince):
		return nil, fmt.Errorf("the CRL entry for serial %v needs a time, and none after the year 9999", e.Serial)
	case !e.Reason.Valid():
		return nil, fmt.Errorf("the CRL entry for serial %v has %v, which RFC 5280 does not define", e.Serial, e.Reason)
	case e.issuer != nil:
		return nil, fmt.Errorf("the CRL entry for serial %v comes from an indirect CRL, and would lose its issuer", e.Serial)
	}
	dst = der.AppendTime(der.Append(dst, asn1.INTEGER, e.Serial.Bytes()), e.Time)
	extensions := make([]byte, 0, 64)
	if e.Reason != cert.Unspecified {
		extensions = appendExtension(extensions, idReasonCode, []byte{byte(asn1.ENUM), 1, byte(e.Reason)})
	}
	if !e.InvalidSince.IsZero() {
		extensions = appendExtension(extensions, idInvalidityDate, der.AppendGeneralizedTime(make([]byte, 0, 32), e.InvalidSince))
	}
	if len(extensions) > 0 {
		dst = der.Append(dst, asn1.SEQUENCE, extensions)
	}
	return dst, nil
}

func appendExtension(dst []byte, id string, value []byte) []byte {
	body := der.Append(make([]byte, 0, 32), asn1.OBJECT_IDENTIFIER, []byte(id))
	return der.Append(dst, asn1.SEQUENCE, der.Append(body, asn1.OCTET_STRING, value))
}

// isEncodableTime reports whether t's year fits the four digits of a
// GeneralizedTime.
func isEncodableTime(t time.Time) bool {
	year := t.UTC().Year()
	return year >= 0 && year <= 9999
}

// Assemble joins to-be-signed bytes and their signature into a CRL.
func Assemble(tbs []byte, algorithm keys.Algorithm, signature []byte) (*List, error) {
	return Parse(der.Signed{TBS: tbs, Algorithm: algorithm.Marshal(), Signature: signature}.Marshal())
}
