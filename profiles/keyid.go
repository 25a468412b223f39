package profiles

import (
	"crypto/sha1"

	"golang.org/x/crypto/cryptobyte/asn1"

	"github.com/dlmsca/dlmsca/internal/der"
)

// A KeyIDMethod is one of the two ways in which RFC 5280 4.2.1.2 derives a key
// identifier, by its number.
type KeyIDMethod uint8

// The methods (Green Book 9.2.6.4.4.2).
const (
	LongKeyID  KeyIDMethod = 1 // the SHA-1 digest of the key: 20 bytes
	ShortKeyID KeyIDMethod = 2 // the bits 0100, then its last 60 bits: 8 bytes
)

const shortKeyID = 8

// Of returns the identifier of the key in a SubjectPublicKeyInfo.
func (m KeyIDMethod) Of(spki []byte) []byte {
	digest := sha1.Sum(keyBits(spki))
	if m != ShortKeyID {
		return digest[:]
	}
	id := digest[sha1.Size-shortKeyID:]
	id[0] = 0x40 | id[0]&0x0F
	return id
}

// keyBits returns the content of subjectPublicKey, or nil.
func keyBits(spki []byte) (bits []byte) {
	body, ok := der.Whole(spki, asn1.SEQUENCE)
	if !ok || !body.SkipASN1(asn1.SEQUENCE) || !body.ReadASN1BitStringAsBytes(&bits) {
		return nil
	}
	return bits
}
