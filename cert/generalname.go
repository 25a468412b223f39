package cert

import (
	"errors"
	"fmt"
	"net/netip"

	"golang.org/x/crypto/cryptobyte"
	"golang.org/x/crypto/cryptobyte/asn1"

	"github.com/dlmsca/dlmsca/internal/der"
	"github.com/dlmsca/dlmsca/internal/termsafe"
)

// A NameKind says which kind of name a [GeneralName] holds. Its value is the ASN.1
// tag number.
type NameKind uint8

// The kinds of RFC 5280 4.2.1.6.
const (
	OtherName NameKind = iota
	EmailName
	DNSName
	X400Name
	DirectoryName
	EDIPartyName
	URIName
	IPName
	RegisteredIDName
)

var kindNames = [...]string{"otherName", "rfc822Name", "dNSName", "x400Address", "directoryName",
	"ediPartyName", "uniformResourceIdentifier", "iPAddress", "registeredID"}

// String returns the kind's name in RFC 5280.
func (k NameKind) String() string {
	if int(k) >= len(kindNames) {
		return fmt.Sprintf("[%d]", uint8(k))
	}
	return kindNames[k]
}

func (k NameKind) tag() asn1.Tag {
	if k == OtherName || k == X400Name || k == DirectoryName || k == EDIPartyName {
		return der.Explicit(uint8(k))
	}
	return der.Implicit(uint8(k))
}

// A GeneralName is an alternative name or a CRL's location.
type GeneralName struct {
	Kind  NameKind
	Value []byte // the content: text, an address, or for DirectoryName what ParseName reads
}

// ParseGeneralNames reads one or more GeneralName elements in a row: the
// content of a GeneralNames, whose own tag differs from place to place.
func ParseGeneralNames(content []byte) ([]GeneralName, error) {
	s := cryptobyte.String(content)
	if s.Empty() {
		return nil, errors.New("the list of names is empty")
	}
	var names []GeneralName
	for !s.Empty() {
		var value cryptobyte.String
		var tag asn1.Tag
		ok := s.ReadAnyASN1(&value, &tag)
		kind := NameKind(tag & 0x1F)
		if !ok || kind > RegisteredIDName || tag != kind.tag() {
			return nil, errors.New("malformed general name")
		}
		name := GeneralName{kind, value}
		switch kind {
		case DirectoryName:
			_, err := ParseName(value)
			ok = err == nil
		case OtherName:
			_, _, ok = name.parseOtherName()
		}
		if !ok {
			return nil, fmt.Errorf("malformed %v", kind)
		}
		names = append(names, name)
	}
	return names, nil
}

// Marshal returns the GeneralName element.
func (g GeneralName) Marshal() []byte { return der.Element(g.Kind.tag(), g.Value) }

// parseOtherName returns the type and value of an otherName (RFC 5280 4.2.1.6).
func (g GeneralName) parseOtherName() (typ OID, value cryptobyte.String, ok bool) {
	s := cryptobyte.String(g.Value)
	typ, ok = readOID(&s)
	ok = ok && g.Kind == OtherName && s.ReadASN1(&value, der.Explicit(0)) && s.Empty()
	return typ, value, ok
}

// A HardwareModule is a hardwareModuleName (RFC 4108 section 5). In DLMS its
// serial is the system title.
type HardwareModule struct {
	Type   OID
	Serial []byte
}

// Name returns the otherName that carries m.
func (m HardwareModule) Name() GeneralName {
	value := der.Sequence(m.Type.Marshal(), der.Element(asn1.OCTET_STRING, m.Serial))
	return GeneralName{OtherName, der.Append(oidHardwareModuleName.Marshal(), der.Explicit(0), value)}
}

// HardwareModule returns what g holds, if it is a well-formed
// hardwareModuleName.
func (g GeneralName) HardwareModule() (HardwareModule, bool) {
	typ, value, ok := g.parseOtherName()
	if !ok || typ != oidHardwareModuleName {
		return HardwareModule{}, false
	}
	body, whole := der.Whole(value, asn1.SEQUENCE)
	hwType, ok := readOID(&body)
	serial, last := der.Whole(body, asn1.OCTET_STRING)
	return HardwareModule{hwType, serial}, whole && ok && last
}

// String describes the name on one line, safe to print.
func (g GeneralName) String() string {
	switch g.Kind {
	case EmailName:
		return "email:" + termsafe.Line(string(g.Value))
	case DNSName:
		return "DNS:" + termsafe.Line(string(g.Value))
	case URIName:
		return "URI:" + termsafe.Line(string(g.Value))
	case IPName:
		if address, ok := netip.AddrFromSlice(g.Value); ok {
			return "IP:" + address.String()
		}
	case DirectoryName:
		if name, err := ParseName(g.Value); err == nil {
			return "directoryName:" + name.String()
		}
	case OtherName:
		if m, ok := g.HardwareModule(); ok {
			return fmt.Sprintf("hardwareModuleName:%X (type %v)", m.Serial, m.Type)
		}
		if typ, _, ok := g.parseOtherName(); ok {
			return "otherName:" + typ.Name()
		}
	}
	return fmt.Sprintf("%v:#%X", g.Kind, g.Value)
}
