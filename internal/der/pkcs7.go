package der

import (
	"bytes"
	"encoding/binary"
	"slices"

	"golang.org/x/crypto/cryptobyte/asn1"
)

// CertsOnly returns a PKCS#7 SignedData that carries certificates and nothing
// else (RFC 5652 5.1), in the order given.
func CertsOnly(certificates ...[]byte) []byte {
	content := slices.Concat(certificates...)
	before, after := CertsOnlyFrame(int64(len(content)))
	return slices.Concat(before, content, after)
}

// CertsOnlyFrame returns the bytes that [CertsOnly] puts around certificates of
// that total length, for a caller that streams them.
func CertsOnlyFrame(length int64) (before, after []byte) {
	contentType := func(dotted string) []byte { return Element(asn1.OBJECT_IDENTIFIER, []byte(OID(dotted))) }
	emptySet := Element(asn1.SET)
	after = emptySet // the signers
	enclose := func(tag asn1.Tag, first ...[]byte) {
		before = slices.Concat(slices.Concat(first...), before)
		before = append(header(tag, int64(len(before)+len(after))+length), before...)
	}
	before = header(Explicit(0), length)
	enclose(asn1.SEQUENCE, Element(asn1.INTEGER, []byte{1}), emptySet, Sequence(contentType("1.2.840.113549.1.7.1")))
	enclose(Explicit(0))
	enclose(asn1.SEQUENCE, contentType("1.2.840.113549.1.7.2"))
	return before, after
}

// header returns an element's tag and length (X.690 8.1.3).
func header(tag asn1.Tag, length int64) []byte {
	if length < 0x80 {
		return []byte{byte(tag), byte(length)}
	}
	digits := bytes.TrimLeft(binary.BigEndian.AppendUint64(nil, uint64(length)), "\x00")
	return append([]byte{byte(tag), 0x80 | byte(len(digits))}, digits...)
}
