package cert

import (
	"golang.org/x/crypto/cryptobyte"
	"golang.org/x/crypto/cryptobyte/asn1"

	"github.com/dlmsca/dlmsca/internal/der"
)

// An OID is an object identifier. It can be compared and used as a map key.
type OID struct{ content string }

// Name attributes (RFC 5280 appendix A.1).
var (
	OIDCommonName         = named("2.5.4.3", "CN")
	OIDSerialNumber       = named("2.5.4.5", "serialNumber")
	OIDCountry            = named("2.5.4.6", "C")
	OIDLocality           = named("2.5.4.7", "L")
	OIDState              = named("2.5.4.8", "ST")
	OIDOrganization       = named("2.5.4.10", "O")
	OIDOrganizationalUnit = named("2.5.4.11", "OU")
	OIDUniqueIdentifier   = named("2.5.4.45", "x500UniqueIdentifier")
	OIDEmailAddress       = named("1.2.840.113549.1.9.1", "emailAddress")
)

// The extensions of Green Book Table 28, and the values that it gives them.
var (
	OIDSubjectKeyID          = named("2.5.29.14", "subjectKeyIdentifier")
	OIDKeyUsage              = named("2.5.29.15", "keyUsage")
	OIDSubjectAltName        = named("2.5.29.17", "subjectAltName")
	OIDIssuerAltName         = named("2.5.29.18", "issuerAltName")
	OIDBasicConstraints      = named("2.5.29.19", "basicConstraints")
	OIDCRLDistributionPoints = named("2.5.29.31", "cRLDistributionPoints")
	OIDCertificatePolicies   = named("2.5.29.32", "certificatePolicies")
	OIDAuthorityKeyID        = named("2.5.29.35", "authorityKeyIdentifier")
	OIDExtendedKeyUsage      = named("2.5.29.37", "extendedKeyUsage")

	OIDAnyPolicy          = named("2.5.29.32.0", "anyPolicy")
	OIDServerAuth         = named("1.3.6.1.5.5.7.3.1", "serverAuth")
	OIDClientAuth         = named("1.3.6.1.5.5.7.3.2", "clientAuth")
	OIDHardwareModuleName = named("1.3.6.1.5.5.7.8.4", "hardwareModuleName")
)

// oidNames starts with what is only ever shown; named adds the rest.
var oidNames = map[string]string{
	der.OID("2.5.4.4"):                    "SN",
	der.OID("2.5.4.9"):                    "street",
	der.OID("2.5.4.12"):                   "title",
	der.OID("2.5.4.42"):                   "GN",
	der.OID("0.9.2342.19200300.100.1.25"): "DC",
	der.OID("1.2.643.100.1"):              "OGRN",
	der.OID("1.2.643.100.3"):              "SNILS",
	der.OID("1.2.643.100.4"):              "INNLE",
	der.OID("1.2.643.3.131.1.1"):          "INN",
	der.OID("1.2.643.100.111"):            "subjectSignTool",
	der.OID("1.2.643.100.112"):            "issuerSignTool",
	der.OID("2.5.29.16"):                  "privateKeyUsagePeriod",
	der.OID("2.5.29.20"):                  "cRLNumber",
	der.OID("2.5.29.21"):                  "reasonCode",
	der.OID("2.5.29.24"):                  "invalidityDate",
	der.OID("2.5.29.27"):                  "deltaCRLIndicator",
	der.OID("2.5.29.28"):                  "issuingDistributionPoint",
	der.OID("2.5.29.29"):                  "certificateIssuer",
	der.OID("2.5.29.30"):                  "nameConstraints",
	der.OID("2.5.29.33"):                  "policyMappings",
	der.OID("2.5.29.36"):                  "policyConstraints",
	der.OID("2.5.29.46"):                  "freshestCRL",
	der.OID("2.5.29.54"):                  "inhibitAnyPolicy",
	der.OID("1.3.6.1.5.5.7.1.1"):          "authorityInfoAccess",
	der.OID("1.3.6.1.5.5.7.1.11"):         "subjectInfoAccess",
}

func named(dotted, name string) OID {
	oid := OID{der.OID(dotted)}
	oidNames[oid.content] = name
	return oid
}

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

// Name returns the identifier's usual name, or else its dotted form.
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
