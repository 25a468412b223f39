package cert

import (
	"errors"
	"fmt"
	"slices"

	"golang.org/x/crypto/cryptobyte"
	"golang.org/x/crypto/cryptobyte/asn1"

	"github.com/dlmsca/dlmsca/internal/der"
)

// An Extension is one extension of a certificate, CSR or CRL.
type Extension struct {
	ID       OID
	Critical bool
	Value    []byte // the content of extnValue
}

// Extensions is a list of extensions, repeats included.
//
// Its methods decode the first extension of their kind. They return the zero
// value when it is absent, and an error when it is malformed.
type Extensions []Extension

// ParseExtensions reads an Extensions element.
func ParseExtensions(element []byte) (Extensions, error) {
	list, _, err := parseExtensions(element)
	return list, err
}

// parseExtensions also reports whether the encoding is canonical: the list is not
// empty, and every critical flag is in DER.
func parseExtensions(element []byte) (list Extensions, canonical bool, err error) {
	s, ok := der.Whole(element, asn1.SEQUENCE)
	if !ok {
		return nil, false, errors.New("malformed extensions")
	}
	list = make(Extensions, 0, 4)
	canonical = !s.Empty()
	for !s.Empty() {
		var body cryptobyte.String
		okBody := s.ReadASN1(&body, asn1.SEQUENCE)
		id, okID := readOID(&body)
		critical, canonicalFlag, okFlag := der.ReadFlag(&body, asn1.BOOLEAN)
		value, okValue := der.Whole(body, asn1.OCTET_STRING)
		if !okBody || !okID || !okFlag || !okValue {
			return nil, false, fmt.Errorf("malformed extension number %d", len(list)+1)
		}
		list = append(list, Extension{id, critical, value})
		canonical = canonical && canonicalFlag
	}
	return list, canonical, nil
}

// Marshal returns the Extensions element.
func (list Extensions) Marshal() []byte {
	body := make([]byte, 0, 256)
	for _, e := range list {
		var critical []byte
		if e.Critical {
			critical = []byte{byte(asn1.BOOLEAN), 1, 0xFF}
		}
		body = der.Append(body, asn1.SEQUENCE, e.ID.Marshal(), critical, der.Element(asn1.OCTET_STRING, e.Value))
	}
	return der.Sequence(body)
}

// Find returns the first extension with an identifier.
func (list Extensions) Find(id OID) (Extension, bool) {
	if i := slices.IndexFunc(list, func(e Extension) bool { return e.ID == id }); i >= 0 {
		return list[i], true
	}
	return Extension{}, false
}

// decode applies parse to the content of an extension that holds one element.
func decode[T any](list Extensions, id OID, tag asn1.Tag, parse func(cryptobyte.String) (T, bool)) (T, error) {
	var zero T
	e, present := list.Find(id)
	if !present {
		return zero, nil
	}
	if content, ok := der.Whole(e.Value, tag); ok {
		if value, ok := parse(content); ok {
			return value, nil
		}
	}
	return zero, fmt.Errorf("malformed %s", id.Name())
}

// oneOrMore turns a reader of one item into a reader of a SEQUENCE SIZE (1..MAX) OF
// such items.
func oneOrMore[T any](read func(*cryptobyte.String) (T, bool)) func(cryptobyte.String) ([]T, bool) {
	return func(s cryptobyte.String) (items []T, ok bool) {
		for !s.Empty() {
			item, ok := read(&s)
			if !ok {
				return nil, false
			}
			items = append(items, item)
		}
		return items, len(items) > 0
	}
}

// SubjectKeyID decodes subjectKeyIdentifier (RFC 5280 4.2.1.2).
func (list Extensions) SubjectKeyID() ([]byte, error) {
	return decode(list, oidSubjectKeyID, asn1.OCTET_STRING, func(s cryptobyte.String) ([]byte, bool) { return s, len(s) > 0 })
}

// AuthorityKeyID returns the keyIdentifier of authorityKeyIdentifier (RFC 5280
// 4.2.1.1), which is nil if the extension names the issuer some other way.
func (list Extensions) AuthorityKeyID() ([]byte, error) {
	return decode(list, oidAuthorityKeyID, asn1.SEQUENCE, func(s cryptobyte.String) ([]byte, bool) {
		var id cryptobyte.String
		ok := s.ReadOptionalASN1(&id, nil, der.Implicit(0)) &&
			s.SkipOptionalASN1(der.Explicit(1)) && s.SkipOptionalASN1(der.Implicit(2))
		return id, ok && s.Empty()
	})
}

// BasicConstraints is the value of that extension (RFC 5280 4.2.1.9).
type BasicConstraints struct {
	CA         bool
	HasPathLen bool
	PathLen    int
}

// BasicConstraints decodes basicConstraints.
func (list Extensions) BasicConstraints() (BasicConstraints, error) {
	return decode(list, oidBasicConstraints, asn1.SEQUENCE, func(s cryptobyte.String) (b BasicConstraints, ok bool) {
		b.CA, _, ok = der.ReadFlag(&s, asn1.BOOLEAN)
		b.HasPathLen = !s.Empty()
		if b.HasPathLen {
			ok = ok && s.ReadASN1Integer(&b.PathLen) && b.PathLen >= 0
		}
		return b, ok && s.Empty()
	})
}

// Policies returns the identifiers in certificatePolicies (RFC 5280 4.2.1.4),
// without their qualifiers.
func (list Extensions) Policies() ([]OID, error) {
	return decode(list, oidCertificatePolicies, asn1.SEQUENCE, oneOrMore(func(s *cryptobyte.String) (OID, bool) {
		var policy cryptobyte.String
		okPolicy := s.ReadASN1(&policy, asn1.SEQUENCE)
		id, ok := readOID(&policy)
		return id, okPolicy && ok && policy.SkipOptionalASN1(asn1.SEQUENCE) && policy.Empty()
	}))
}

// ExtendedKeyUsage decodes extendedKeyUsage (RFC 5280 4.2.1.12).
func (list Extensions) ExtendedKeyUsage() ([]OID, error) {
	return decode(list, oidExtendedKeyUsage, asn1.SEQUENCE, oneOrMore(readOID))
}

// SubjectAltNames decodes subjectAltName (RFC 5280 4.2.1.6).
func (list Extensions) SubjectAltNames() ([]GeneralName, error) {
	return decode(list, oidSubjectAltName, asn1.SEQUENCE, generalNames)
}

// IssuerAltNames decodes issuerAltName (RFC 5280 4.2.1.7).
func (list Extensions) IssuerAltNames() ([]GeneralName, error) {
	return decode(list, oidIssuerAltName, asn1.SEQUENCE, generalNames)
}

func generalNames(s cryptobyte.String) ([]GeneralName, bool) {
	names, err := ParseGeneralNames(s)
	return names, err == nil
}

// A DistributionPoint says where a CRL is found and what it covers (RFC 5280
// 4.2.1.13).
type DistributionPoint struct {
	FullName     []GeneralName
	RelativeName []byte // the content of an RDN to append to the CRL issuer's name
	HasReasons   bool
	Reasons      uint16 // bit n of ReasonFlags is 1<<n
	CRLIssuer    []GeneralName
}

// CRLDistributionPoints decodes cRLDistributionPoints.
func (list Extensions) CRLDistributionPoints() ([]DistributionPoint, error) {
	return decode(list, oidCRLDistributionPoints, asn1.SEQUENCE, oneOrMore(readDistributionPoint))
}

func readDistributionPoint(s *cryptobyte.String) (p DistributionPoint, ok bool) {
	var body, name, reasons, issuer cryptobyte.String
	var hasName, hasIssuer bool
	ok = s.ReadASN1(&body, asn1.SEQUENCE) &&
		body.ReadOptionalASN1(&name, &hasName, der.Explicit(0)) &&
		body.ReadOptionalASN1(&reasons, &p.HasReasons, der.Implicit(1)) &&
		body.ReadOptionalASN1(&issuer, &hasIssuer, der.Explicit(2)) &&
		body.Empty() && (hasName || hasIssuer)
	if ok && hasName {
		if full, isFull := der.Whole(name, der.Explicit(0)); isFull {
			p.FullName, ok = generalNames(full)
		} else {
			p.RelativeName, ok = der.Whole(name, der.Explicit(1))
		}
	}
	if ok && p.HasReasons {
		p.Reasons, ok = der.ParseFlags(reasons)
	}
	if ok && hasIssuer {
		p.CRLIssuer, ok = generalNames(issuer)
	}
	return p, ok
}
