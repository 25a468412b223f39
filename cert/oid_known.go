package cert

import "github.com/dlmsca/dlmsca/internal/der"

// Name attributes (RFC 5280 appendix A.1).
var (
	oidCommonName         = registerOID("2.5.4.3", "CN")
	oidSerialNumber       = registerOID("2.5.4.5", "serialNumber")
	oidCountry            = registerOID("2.5.4.6", "C")
	oidLocality           = registerOID("2.5.4.7", "L")
	oidState              = registerOID("2.5.4.8", "ST")
	oidOrganization       = registerOID("2.5.4.10", "O")
	oidOrganizationalUnit = registerOID("2.5.4.11", "OU")
	oidUniqueIdentifier   = registerOID("2.5.4.45", "x500UniqueIdentifier")
	oidEmailAddress       = registerOID("1.2.840.113549.1.9.1", "emailAddress")
)

// The extensions of Green Book Table 28, and the values that it gives them.
var (
	oidSubjectKeyID          = registerOID("2.5.29.14", "subjectKeyIdentifier")
	oidKeyUsage              = registerOID("2.5.29.15", "keyUsage")
	oidSubjectAltName        = registerOID("2.5.29.17", "subjectAltName")
	oidIssuerAltName         = registerOID("2.5.29.18", "issuerAltName")
	oidBasicConstraints      = registerOID("2.5.29.19", "basicConstraints")
	oidCRLDistributionPoints = registerOID("2.5.29.31", "cRLDistributionPoints")
	oidCertificatePolicies   = registerOID("2.5.29.32", "certificatePolicies")
	oidAuthorityKeyID        = registerOID("2.5.29.35", "authorityKeyIdentifier")
	oidExtendedKeyUsage      = registerOID("2.5.29.37", "extendedKeyUsage")

	oidAnyPolicy          = registerOID("2.5.29.32.0", "anyPolicy")
	oidServerAuth         = registerOID("1.3.6.1.5.5.7.3.1", "serverAuth")
	oidClientAuth         = registerOID("1.3.6.1.5.5.7.3.2", "clientAuth")
	oidHardwareModuleName = registerOID("1.3.6.1.5.5.7.8.4", "hardwareModuleName")
)

// oidNames maps an OID's content bytes to its name. The entries here are only used
// for display; registerOID adds the others.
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
	der.OID("2.5.29.60"):                  "expiredCertsOnCRL",
	der.OID("1.3.6.1.5.5.7.3.9"):          "OCSPSigning",
	der.OID("1.3.6.1.5.5.7.48.1.5"):       "ocspNoCheck",
	der.OID("1.3.6.1.5.5.7.1.11"):         "subjectInfoAccess",
}

func registerOID(dotted, name string) OID {
	oid := OID{der.OID(dotted)}
	oidNames[oid.content] = name
	return oid
}

// OIDCommonName identifies the name attribute CN.
func OIDCommonName() OID { return oidCommonName }

// OIDSerialNumber identifies the name attribute serialNumber.
func OIDSerialNumber() OID { return oidSerialNumber }

// OIDCountry identifies the name attribute C.
func OIDCountry() OID { return oidCountry }

// OIDLocality identifies the name attribute L.
func OIDLocality() OID { return oidLocality }

// OIDState identifies the name attribute ST.
func OIDState() OID { return oidState }

// OIDOrganization identifies the name attribute O.
func OIDOrganization() OID { return oidOrganization }

// OIDOrganizationalUnit identifies the name attribute OU.
func OIDOrganizationalUnit() OID { return oidOrganizationalUnit }

// OIDUniqueIdentifier identifies the name attribute x500UniqueIdentifier.
func OIDUniqueIdentifier() OID { return oidUniqueIdentifier }

// OIDEmailAddress identifies the name attribute emailAddress.
func OIDEmailAddress() OID { return oidEmailAddress }

// OIDSubjectKeyID identifies the extension subjectKeyIdentifier.
func OIDSubjectKeyID() OID { return oidSubjectKeyID }

// OIDKeyUsage identifies the extension keyUsage.
func OIDKeyUsage() OID { return oidKeyUsage }

// OIDSubjectAltName identifies the extension subjectAltName.
func OIDSubjectAltName() OID { return oidSubjectAltName }

// OIDIssuerAltName identifies the extension issuerAltName.
func OIDIssuerAltName() OID { return oidIssuerAltName }

// OIDBasicConstraints identifies the extension basicConstraints.
func OIDBasicConstraints() OID { return oidBasicConstraints }

// OIDCRLDistributionPoints identifies the extension cRLDistributionPoints.
func OIDCRLDistributionPoints() OID { return oidCRLDistributionPoints }

// OIDCertificatePolicies identifies the extension certificatePolicies.
func OIDCertificatePolicies() OID { return oidCertificatePolicies }

// OIDAuthorityKeyID identifies the extension authorityKeyIdentifier.
func OIDAuthorityKeyID() OID { return oidAuthorityKeyID }

// OIDExtendedKeyUsage identifies the extension extendedKeyUsage.
func OIDExtendedKeyUsage() OID { return oidExtendedKeyUsage }

// OIDAnyPolicy identifies the policy anyPolicy.
func OIDAnyPolicy() OID { return oidAnyPolicy }

// OIDServerAuth identifies the key purpose serverAuth.
func OIDServerAuth() OID { return oidServerAuth }

// OIDClientAuth identifies the key purpose clientAuth.
func OIDClientAuth() OID { return oidClientAuth }

// OIDHardwareModuleName identifies the otherName hardwareModuleName.
func OIDHardwareModuleName() OID { return oidHardwareModuleName }
