package cert

import (
	"golang.org/x/crypto/cryptobyte"
	"golang.org/x/crypto/cryptobyte/asn1"

	"github.com/dlmsca/dlmsca/internal/der"
)

// An OID is an object identifier. It can be compared and used as a map key.
type OID struct{ content string }

// ParseOID reads an identifier in dotted form.
func ParseOID(dotted string) (OID, error) {
	content, err := der.ParseOID(dotted)
	return OID{content}, err
}

// OIDFromBytes returns the identifier with these content bytes, if they are
// well formed.
func OIDFromBytes(content []byte) (OID, bool) {
	if !der.ValidOID(content) {
		return OID{}, false
	}
	return OID{string(content)}, true
}

func readOID(s *cryptobyte.String) (OID, bool) {
	content, ok := der.ReadOID(s)
	return OID{content}, ok
}

// String returns the dotted form.
func (o OID) String() string { return der.FormatOID(o.content) }

// Name returns the identifier's conventional name, or else its dotted form.
func (o OID) Name() string {
	if name, ok := oidNames[o.content]; ok {
		return name
	}
	return o.String()
}

// Marshal returns the OBJECT IDENTIFIER element.
func (o OID) Marshal() []byte { return der.Element(asn1.OBJECT_IDENTIFIER, []byte(o.content)) }

// MarshalText implements [encoding.TextMarshaler].
func (o OID) MarshalText() ([]byte, error) { return []byte(o.String()), nil }

// UnmarshalText reads the dotted form.
func (o *OID) UnmarshalText(text []byte) (err error) {
	*o, err = ParseOID(string(text))
	return err
}
