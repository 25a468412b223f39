package der

import "golang.org/x/crypto/cryptobyte/asn1"

// CertsOnly returns a PKCS#7 SignedData that carries certificates and nothing
// else (RFC 5652 5.1), in the order given.
func CertsOnly(certificates ...[]byte) []byte {
	contentType := func(dotted string) []byte { return Element(asn1.OBJECT_IDENTIFIER, []byte(OID(dotted))) }
	none := Element(asn1.SET)
	signedData := Sequence(Element(asn1.INTEGER, []byte{1}), none, Sequence(contentType("1.2.840.113549.1.7.1")), Element(Explicit(0), certificates...), none)
	return Sequence(contentType("1.2.840.113549.1.7.2"), Element(Explicit(0), signedData))
}
