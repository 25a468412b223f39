// Package der holds the pieces of ASN.1 that certificates, CSRs, CRLs and
// keys share. Reading is done with cryptobyte; writing appends to a slice,
// since every length is known beforehand and issuance is a hot path.
package der

import (
	"bytes"
	"crypto/x509"
	"errors"
	"fmt"
	"math/bits"

	"golang.org/x/crypto/cryptobyte"
	"golang.org/x/crypto/cryptobyte/asn1"
)

// Explicit returns the tag [n] of a constructed or explicitly tagged value.
func Explicit(n uint8) asn1.Tag { return asn1.Tag(n).ContextSpecific().Constructed() }

// Implicit returns the tag [n] of an implicitly tagged primitive value.
func Implicit(n uint8) asn1.Tag { return asn1.Tag(n).ContextSpecific() }

// AppendHeader appends a tag and the length of the content that will follow.
func AppendHeader(dst []byte, tag asn1.Tag, length int) []byte {
	dst = append(dst, byte(tag))
	if length < 0x80 {
		return append(dst, byte(length))
	}
	n := (bits.Len(uint(length)) + 7) / 8
	dst = append(dst, 0x80|byte(n))
	for i := n - 1; i >= 0; i-- {
		dst = append(dst, byte(length>>(8*i)))
	}
	return dst
}

// Append appends one element whose content is the parts in order.
func Append(dst []byte, tag asn1.Tag, parts ...[]byte) []byte {
	dst = AppendHeader(dst, tag, totalLen(parts))
	for _, p := range parts {
		dst = append(dst, p...)
	}
	return dst
}

// Element returns one element whose content is the parts in order.
func Element(tag asn1.Tag, parts ...[]byte) []byte {
	const longestHeader = 6
	return Append(make([]byte, 0, longestHeader+totalLen(parts)), tag, parts...)
}

// Sequence returns a SEQUENCE of encoded elements.
func Sequence(elements ...[]byte) []byte { return Element(asn1.SEQUENCE, elements...) }

// BitString returns a BIT STRING of whole bytes.
func BitString(b []byte) []byte { return Element(asn1.BIT_STRING, []byte{0}, b) }

// Unsigned returns the shortest INTEGER content for a big-endian magnitude.
func Unsigned(magnitude []byte) []byte {
	for len(magnitude) > 0 && magnitude[0] == 0 {
		magnitude = magnitude[1:]
	}
	if len(magnitude) == 0 || magnitude[0]&0x80 != 0 {
		return append([]byte{0}, magnitude...)
	}
	return magnitude
}

// UnsignedSignature reads r and s of an ECDSA signature as unsigned numbers, and returns
// them in DER. It returns the signature itself if that changes nothing, or is unreadable.
func UnsignedSignature(signature []byte) (_ []byte, changed bool) {
	var r, s cryptobyte.String
	body, ok := Whole(signature, asn1.SEQUENCE)
	if !ok || !body.ReadASN1(&r, asn1.INTEGER) || !body.ReadASN1(&s, asn1.INTEGER) || !body.Empty() {
		return signature, false
	}
	normalR := Unsigned(r)
	normalS := Unsigned(s)
	if bytes.Equal(normalR, r) && bytes.Equal(normalS, s) {
		return signature, false
	}
	return Sequence(Element(asn1.INTEGER, normalR), Element(asn1.INTEGER, normalS)), true
}

func totalLen(parts [][]byte) (n int) {
	for _, p := range parts {
		n += len(p)
	}
	return n
}

// OID returns the content bytes of an object identifier that is a constant in the
// source code. It panics if the identifier is invalid.
func OID(dotted string) string {
	content, err := ParseOID(dotted)
	if err != nil {
		panic(err)
	}
	return content
}

// maxOID limits an identifier's content, whose arcs are of arbitrary size.
const maxOID = 128

// ParseOID returns the content bytes of a dotted object identifier.
func ParseOID(dotted string) (string, error) {
	if len(dotted) <= 4*maxOID {
		if oid, err := x509.ParseOID(dotted); err == nil {
			if content, err := oid.MarshalBinary(); err == nil && len(content) <= maxOID {
				return string(content), nil
			}
		}
	}
	return "", fmt.Errorf("%.60q is not an object identifier such as 1.3.6.1.4.1.32473.1", dotted)
}

// FormatOID returns the dotted form of an identifier's content bytes.
func FormatOID(content string) string {
	var oid x509.OID
	if oid.UnmarshalBinary([]byte(content)) != nil {
		return ""
	}
	return oid.String()
}

// ValidOID reports whether content is a well-formed identifier (X.690 8.19).
func ValidOID(content []byte) bool {
	if len(content) == 0 || len(content) > maxOID || content[len(content)-1]&0x80 != 0 {
		return false
	}
	first := true
	for _, b := range content {
		if first && b == 0x80 {
			return false
		}
		first = b&0x80 == 0
	}
	return true
}

// ReadOID reads an OBJECT IDENTIFIER and returns its content bytes.
func ReadOID(s *cryptobyte.String) (content string, ok bool) {
	var b cryptobyte.String
	if !s.ReadASN1(&b, asn1.OBJECT_IDENTIFIER) || !ValidOID(b) {
		return "", false
	}
	return string(b), true
}

// ReadAlgorithm reads an AlgorithmIdentifier. The parameters are a whole
// element, or empty when absent.
func ReadAlgorithm(s *cryptobyte.String) (oid string, parameters cryptobyte.String, ok bool) {
	var body cryptobyte.String
	if !s.ReadASN1(&body, asn1.SEQUENCE) {
		return "", nil, false
	}
	oid, ok = ReadOID(&body)
	if !ok {
		return "", nil, false
	}
	var tag asn1.Tag
	if !body.Empty() && !body.ReadAnyASN1Element(&parameters, &tag) {
		return "", nil, false
	}
	return oid, parameters, body.Empty()
}

// ReadFlag reads a BOOLEAN DEFAULT FALSE under the given tag. It takes the BER
// forms that real CAs write, an explicit FALSE or a TRUE other than FF, and
// reports them as not canonical.
func ReadFlag(s *cryptobyte.String, tag asn1.Tag) (value, canonical, ok bool) {
	if !s.PeekASN1Tag(tag) {
		return false, true, true
	}
	var b cryptobyte.String
	if !s.ReadASN1(&b, tag) || len(b) != 1 {
		return false, false, false
	}
	return b[0] != 0, b[0] == 0xFF, true
}

// Whole returns the content of data if it is exactly one element of that tag.
func Whole(data []byte, tag asn1.Tag) (content cryptobyte.String, ok bool) {
	s := cryptobyte.String(data)
	ok = s.ReadASN1(&content, tag) && s.Empty()
	return content, ok
}

// Signed is the envelope of a certificate, CSR or CRL.
type Signed struct {
	TBS       []byte // the signed element
	Algorithm []byte // the AlgorithmIdentifier element
	Signature []byte // nil if the BIT STRING does not hold whole bytes: no key verifies that
}

// ParseSigned splits the envelope. The parts share data's memory.
func ParseSigned(data []byte) (Signed, error) {
	s := cryptobyte.String(data)
	var body, tbs, algorithm, signature cryptobyte.String
	switch {
	case !s.ReadASN1(&body, asn1.SEQUENCE):
		return Signed{}, errors.New("it is cut short or is not DER")
	case !s.Empty():
		return Signed{}, fmt.Errorf("%d bytes follow its end", len(s))
	case !body.ReadASN1Element(&tbs, asn1.SEQUENCE):
		return Signed{}, errors.New("malformed signed part")
	case !body.ReadASN1Element(&algorithm, asn1.SEQUENCE):
		return Signed{}, errors.New("malformed signatureAlgorithm")
	case !body.ReadASN1(&signature, asn1.BIT_STRING) || len(signature) == 0 || !body.Empty():
		return Signed{}, errors.New("malformed signatureValue")
	}
	signed := Signed{TBS: tbs, Algorithm: algorithm}
	if signature[0] == 0 {
		signed.Signature = signature[1:]
	}
	return signed, nil
}

// Marshal returns the envelope's encoding.
func (s Signed) Marshal() []byte {
	header := AppendHeader(make([]byte, 0, 8), asn1.BIT_STRING, 1+len(s.Signature))
	return Sequence(s.TBS, s.Algorithm, header, []byte{0}, s.Signature)
}

// ParseFlags reads the content of a BIT STRING of up to 16 named bits. Bit n
// becomes 1<<n.
func ParseFlags(content []byte) (flags uint16, ok bool) {
	if len(content) == 0 || len(content) > 3 || content[0] > 7 {
		return 0, false
	}
	for i, b := range content[1:] {
		flags |= uint16(bits.Reverse8(b)) << (8 * i)
	}
	return flags, bits.Len16(flags) <= 8*(len(content)-1)-int(content[0])
}

// Flags returns the BIT STRING that ParseFlags reads, without trailing zeros.
func Flags(flags uint16) []byte {
	n := bits.Len16(flags)
	content := []byte{byte(-n & 7), bits.Reverse8(byte(flags)), bits.Reverse8(byte(flags >> 8))}
	return Element(asn1.BIT_STRING, content[:1+(n+7)/8])
}
