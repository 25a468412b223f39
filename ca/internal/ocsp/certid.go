package ocsp

import (
	"bytes"
	"crypto/sha1"
	"crypto/sha256"
	"crypto/sha512"
	"hash"

	"golang.org/x/crypto/cryptobyte"
	"golang.org/x/crypto/cryptobyte/asn1"

	"github.com/dlmsca/dlmsca/cert"
	"github.com/dlmsca/dlmsca/internal/der"
	"github.com/dlmsca/dlmsca/internal/gost/streebog"
)

// A CertID names a certificate by its serial number, and by digests of its issuer's
// name and key (RFC 6960 4.1.1).
type CertID struct {
	Serial cert.Serial

	raw               []byte           // A response repeats it, byte for byte.
	newHash           func() hash.Hash // It is nil for an unknown algorithm.
	nameHash, keyHash cryptobyte.String
}

// hashes are the algorithms of a CertID. Most clients use SHA-1, also for a GOST
// issuer. That is safe here, since the digest only selects one of our own CAs.
var hashes = map[string]func() hash.Hash{
	der.OID("1.3.14.3.2.26"):          sha1.New,
	der.OID("2.16.840.1.101.3.4.2.1"): sha256.New,
	der.OID("2.16.840.1.101.3.4.2.2"): sha512.New384,
	der.OID("2.16.840.1.101.3.4.2.3"): sha512.New,
	der.OID("1.2.643.7.1.1.2.2"):      streebog.New256,
	der.OID("1.2.643.7.1.1.2.3"):      streebog.New512,
}

func readCertID(s *cryptobyte.String) (id CertID, ok bool) {
	var element, serial cryptobyte.String
	if !s.ReadASN1Element(&element, asn1.SEQUENCE) {
		return CertID{}, false
	}
	body, _ := der.Whole(element, asn1.SEQUENCE)
	algorithm, _, ok := der.ReadAlgorithm(&body)
	if !ok || !body.ReadASN1(&id.nameHash, asn1.OCTET_STRING) || !body.ReadASN1(&id.keyHash, asn1.OCTET_STRING) {
		return CertID{}, false
	}
	if !body.ReadASN1(&serial, asn1.INTEGER) || serial.Empty() || !body.Empty() {
		return CertID{}, false
	}
	id.Serial = cert.SerialFromBytes(serial)
	id.raw = element
	id.newHash = hashes[algorithm]
	return id, true
}

// NamesIssuer reports whether the certificate's issuer has the name and key of issuer.
func (id CertID) NamesIssuer(issuer *cert.Certificate) bool {
	if id.newHash == nil {
		return false
	}
	return bytes.Equal(id.keyHash, digest(id.newHash, keyBits(issuer))) && bytes.Equal(id.nameHash, digest(id.newHash, issuer.Subject().Raw()))
}

func digest(newHash func() hash.Hash, data []byte) []byte {
	h := newHash()
	h.Write(data)
	return h.Sum(nil)
}

// keyBits returns the content of a certificate's subjectPublicKey, or nil.
func keyBits(c *cert.Certificate) (bits []byte) {
	body, ok := der.Whole(c.RawPublicKey(), asn1.SEQUENCE)
	if !ok || !body.SkipASN1(asn1.SEQUENCE) || !body.ReadASN1BitStringAsBytes(&bits) {
		return nil
	}
	return bits
}
