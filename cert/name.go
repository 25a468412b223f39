package cert

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"strings"
	"unicode/utf16"
	"unicode/utf8"

	"golang.org/x/crypto/cryptobyte"
	"golang.org/x/crypto/cryptobyte/asn1"

	"github.com/dlmsca/dlmsca/internal/der"
	"github.com/dlmsca/dlmsca/internal/termsafe"
)

// A Name is a distinguished name. It keeps its bytes, and so its order and
// string types. The zero Name is the empty name.
type Name struct {
	raw        []byte
	attributes []Attribute
}

// An Attribute is one part of a [Name].
type Attribute struct {
	Type  OID
	Tag   uint8  // the ASN.1 tag of the value, such as 12 for UTF8String
	Value []byte // the value's content

	// Joined is set on all but the first attribute of a multi-valued RDN.
	Joined bool
}

// String types that cryptobyte does not name.
const (
	tagNumeric   asn1.Tag = 18
	tagVisible   asn1.Tag = 26
	tagUniversal asn1.Tag = 28
	tagBMP       asn1.Tag = 30
)

// NewAttribute returns an attribute that holds text, in the string type that
// RFC 5280 asks for.
func NewAttribute(typ OID, text string) Attribute {
	tag := asn1.UTF8String
	switch typ {
	case oidCountry, oidSerialNumber:
		tag = asn1.PrintableString
	case oidEmailAddress:
		tag = asn1.IA5String
	}
	return Attribute{Type: typ, Tag: uint8(tag), Value: []byte(text)}
}

// Text decodes the value. It reports false if it is not a string, or is not
// valid in its encoding.
func (a Attribute) Text() (string, bool) {
	v := a.Value
	switch asn1.Tag(a.Tag) {
	case asn1.UTF8String, asn1.PrintableString, asn1.IA5String, tagNumeric, tagVisible:
		return string(v), utf8.Valid(v)
	case asn1.T61String: // Latin-1, in practice
		runes := make([]rune, len(v))
		for i, b := range v {
			runes[i] = rune(b)
		}
		return string(runes), true
	case tagBMP:
		var units []uint16
		for ; len(v) >= 2; v = v[2:] {
			units = append(units, binary.BigEndian.Uint16(v))
		}
		return string(utf16.Decode(units)), len(v) == 0
	case tagUniversal:
		var runes []rune
		for ; len(v) >= 4 && utf8.ValidRune(rune(binary.BigEndian.Uint32(v))); v = v[4:] {
			runes = append(runes, rune(binary.BigEndian.Uint32(v)))
		}
		return string(runes), len(v) == 0
	}
	return "", false
}

// NewName returns the name with these attributes, in this order.
func NewName(attributes ...Attribute) Name {
	rdns := make([]byte, 0, 256) // These three stay on the stack for most names.
	rdn := make([]byte, 0, 128)
	value := make([]byte, 0, 128)
	for i, a := range attributes {
		value = der.Append(value[:0], asn1.Tag(a.Tag), a.Value)
		rdn = der.Append(rdn, asn1.SEQUENCE, a.Type.Marshal(), value)
		if i+1 == len(attributes) || !attributes[i+1].Joined {
			rdns = der.Append(rdns, asn1.SET, rdn)
			rdn = rdn[:0]
		}
	}
	return Name{der.Sequence(rdns), attributes}
}

// ParseName reads a Name element.
func ParseName(element []byte) (Name, error) {
	malformed := func() (Name, error) { return Name{}, errors.New("malformed name") }
	rdns, ok := der.Whole(element, asn1.SEQUENCE)
	if !ok {
		return malformed()
	}
	name := Name{raw: element}
	for !rdns.Empty() {
		var rdn cryptobyte.String
		if !rdns.ReadASN1(&rdn, asn1.SET) || rdn.Empty() {
			return malformed()
		}
		for joined := false; !rdn.Empty(); joined = true {
			var pair, value cryptobyte.String
			var tag asn1.Tag
			if !rdn.ReadASN1(&pair, asn1.SEQUENCE) {
				return malformed()
			}
			typ, ok := readOID(&pair)
			if !ok || !pair.ReadAnyASN1(&value, &tag) || !pair.Empty() {
				return malformed()
			}
			name.attributes = append(name.attributes, Attribute{typ, uint8(tag), value, joined})
		}
	}
	return name, nil
}

// Raw returns the name's encoding.
func (n Name) Raw() []byte {
	if n.raw == nil {
		return der.Sequence()
	}
	return n.raw
}

// Attributes returns the attributes in the order of their encoding.
func (n Name) Attributes() []Attribute { return n.attributes }

// Empty reports whether the name has no attributes.
func (n Name) Empty() bool { return len(n.attributes) == 0 }

// Equal reports whether both names have the same bytes. Path validation uses
// the looser matching of RFC 5280 section 7.1.
func (n Name) Equal(other Name) bool { return bytes.Equal(n.Raw(), other.Raw()) }

// Text returns the text of the first attribute of a type, or "".
func (n Name) Text(typ OID) string {
	for _, a := range n.attributes {
		if text, ok := a.Text(); ok && a.Type == typ {
			return text
		}
	}
	return ""
}

var nameEscaper = strings.NewReplacer(`\`, `\\`, ",", `\,`, "+", `\+`)

// String returns the attributes in their order, such as "O=Acme, CN=Acme CA",
// on one line and safe to print. It is "" for the empty name.
func (n Name) String() string {
	var b strings.Builder
	for i, a := range n.attributes {
		if a.Joined {
			b.WriteString(" + ")
		} else if i > 0 {
			b.WriteString(", ")
		}
		if text, ok := a.Text(); ok {
			b.WriteString(a.Type.Name() + "=" + termsafe.Line(nameEscaper.Replace(text)))
		} else {
			fmt.Fprintf(&b, "%s=#%X", a.Type.Name(), der.Element(asn1.Tag(a.Tag), a.Value))
		}
	}
	return b.String()
}
