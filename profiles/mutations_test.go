package profiles_test

import (
	"bytes"
	"slices"
	"strings"

	"golang.org/x/crypto/cryptobyte/asn1"

	"github.com/dlmsca/dlmsca/cert"
	"github.com/dlmsca/dlmsca/crl"
	"github.com/dlmsca/dlmsca/internal/der"
	"github.com/dlmsca/dlmsca/keys"
	"github.com/dlmsca/dlmsca/profiles"
)

type mutation func(*sample)

func addAttribute(a cert.Attribute) mutation {
	return func(s *sample) { s.subject = append(slices.Clone(s.subject), a) }
}

func setSubject(list ...cert.Attribute) mutation { return func(s *sample) { s.subject = list } }

func setExtension(id cert.OID, value []byte) mutation { return func(s *sample) { s.set(id, value) } }

func setCritical(id cert.OID, value []byte) mutation {
	return func(s *sample) { s.set(id, value).Critical = true }
}

func removeExtension(id cert.OID) mutation { return func(s *sample) { s.remove(id) } }

func setEntries(entries ...[]byte) mutation {
	return func(s *sample) { s.entries = der.Sequence(entries...) }
}

func setAlgorithm(oid string, parameters []byte) mutation {
	return func(s *sample) { s.inner = der.Sequence(dotted(oid).Marshal(), parameters) }
}

func ofIssuer(m mutation) mutation { return func(s *sample) { m(s.issuer) } }

// ofSigner changes the issuer, or the root that is its own.
func ofSigner(m mutation) mutation {
	return func(s *sample) {
		if s.issuer == nil {
			m(s)
		} else {
			m(s.issuer)
		}
	}
}

func setKey(suite keys.Suite) mutation {
	return func(s *sample) { s.spki = holderKeys[suite].Public().Marshal() }
}

// gostKey writes a GOST key with these parameters.
func gostKey(point []byte, parameters ...string) mutation {
	return func(s *sample) {
		var list []byte
		for _, p := range parameters {
			list = append(list, dotted(p).Marshal()...)
		}
		s.spki = der.Sequence(der.Sequence(dotted("1.2.643.7.1.1.1.1").Marshal(), der.Sequence(list)), der.BitString(der.Element(asn1.OCTET_STRING, point)))
	}
}

// basePoint is a curve's generator, given as the standards print it.
func basePoint(x, y string) (point []byte) {
	for _, coordinate := range []string{x, y} {
		b := must(cert.ParseSerial(coordinate)).Bytes()
		slices.Reverse(b)
		point = append(point, append(b, make([]byte, 32)...)[:32]...)
	}
	return point
}

func setPoint(change func(point []byte) []byte) mutation {
	return func(s *sample) {
		algorithm := der.Sequence(dotted("1.2.840.10045.2.1").Marshal(), dotted("1.2.840.10045.3.1.7").Marshal())
		s.spki = der.Sequence(algorithm, der.BitString(change(holderKeys[keys.P256].Public().Point())))
	}
}

func alternativeNames(names ...cert.GeneralName) (value []byte) {
	for _, name := range names {
		value = append(value, name.Marshal()...)
	}
	return der.Sequence(value)
}

func authorityKeyID(id []byte) []byte { return der.Sequence(der.Element(der.Implicit(0), id)) }

func flipLast(b []byte) []byte { return append(b[:len(b)-1], b[len(b)-1]^1) }

const (
	paramSetA   = "1.2.643.7.1.2.1.1.1"
	paramSetB   = "1.2.643.7.1.2.1.1.2"
	cryptoProA  = "1.2.643.2.2.35.1"
	streebog256 = "1.2.643.7.1.1.2.2"
)

var (
	gostPoint      = holderKeys[keys.GOST].Public().Point()
	dnsName        = cert.GeneralName{Kind: cert.DNSName, Value: []byte("example.com")}
	emailName      = cert.GeneralName{Kind: cert.EmailName, Value: []byte("pki@example.com")}
	lateTime       = der.Element(asn1.GeneralizedTime, []byte("20270101000000Z"))
	indefiniteTime = der.AppendTime(nil, cert.Indefinite())
	berExtension   = der.Sequence(someOID.Marshal(), []byte{1, 1, 0}, der.Element(asn1.OCTET_STRING, null))
	oddKeyID       = der.Element(asn1.OCTET_STRING, bytes.Repeat([]byte{7}, 20))
	wrongUsage     = setExtension(cert.OIDKeyUsage(), der.Flags(uint16(cert.DigitalSignature|cert.KeyEncipherment)))
	lowerCaseTitle = setSubject(cn(strings.ToLower(titleText)))
	wrongSignature = func(s *sample) { s.spoil = flipLast }
)

func pathLength(n byte) []byte { return der.Sequence([]byte{1, 1, 0xFF, 2, 1, n}) }

// mutations breaks each rule that is not a cell of an extension table.
var mutations = map[string]mutation{
	"ocsp-purpose":                  setExtension(cert.OIDExtendedKeyUsage(), der.Sequence(dotted("1.3.6.1.5.5.7.3.9").Marshal(), cert.OIDServerAuth().Marshal())),
	"ocsp-key-usage":                setCritical(cert.OIDKeyUsage(), der.Flags(uint16(cert.DigitalSignature|cert.CRLSign))),
	"ocsp-is-ca":                    setCritical(cert.OIDBasicConstraints(), der.Sequence([]byte{1, 1, 0xFF})),
	"ocsp-name-empty":               setSubject(),
	"ocsp-authority-key-id-missing": removeExtension(cert.OIDAuthorityKeyID()),
	"ocsp-no-check":                 removeExtension(dotted("1.3.6.1.5.5.7.48.1.5")),
	"ocsp-validity":                 func(s *sample) { s.notAfter = year(2028) },

	"version-not-v3":                 func(s *sample) { s.version = 1 },
	"serial-not-positive":            func(s *sample) { s.serial = []byte{0x80} },
	"serial-too-long":                func(s *sample) { s.serial = bytes.Repeat([]byte{1}, 21) },
	"serial-encoding":                func(s *sample) { s.serial = []byte{0, 1} },
	"signature-algorithm-forbidden":  setAlgorithm("1.2.840.10045.4.3.4", nil),
	"signature-algorithm-differs":    func(s *sample) { s.outer = keys.P384.Algorithm().Marshal() },
	"signature-algorithm-parameters": setAlgorithm("1.2.840.10045.4.3.2", null),
	"signature-malformed":            func(s *sample) { s.spoil = func(b []byte) []byte { return b[1:] } },
	"issuer-name-empty":              func(s *sample) { s.issuerName = []cert.Attribute{} },
	"validity-reversed":              func(s *sample) { s.notAfter = year(2026) },
	"validity-encoding":              func(s *sample) { s.notBefore = lateTime },
	"validity-indefinite-ca":         func(s *sample) { s.notAfter = indefiniteTime },
	"issuer-unique-id-forbidden":     func(s *sample) { s.uniqueIDs = []byte{0x81, 2, 0, 1} },
	"subject-unique-id-on-meter":     func(s *sample) { s.uniqueIDs, s.notAfter = []byte{0x82, 2, 0, 1}, indefiniteTime },

	"root-not-self-issued": func(s *sample) { s.issuerName = []cert.Attribute{cn("Another")} },
	"issuer-name-mismatch": func(s *sample) { // the same text in another string type
		s.issuerName = slices.Clone(s.issuerName)
		s.issuerName[0].Tag = uint8(asn1.PrintableString)
	},
	"issuer-not-ca":          ofIssuer(removeExtension(cert.OIDBasicConstraints())),
	"issuer-path-length":     ofIssuer(setExtension(cert.OIDBasicConstraints(), pathLength(0))),
	"issuer-suite-mismatch":  ofSigner(setKey(keys.P384)),
	"signature-invalid":      wrongSignature,
	"validity-beyond-issuer": func(s *sample) { s.notAfter = year(2078) },

	"public-key-invalid": setPoint(func(p []byte) []byte { return append([]byte{6 | p[63]&1}, p...) }),
	"public-key-forbidden": func(s *sample) {
		s.spki = der.Sequence(der.Sequence(dotted("1.3.101.112").Marshal()), der.BitString(make([]byte, 32)))
	},
	"public-key-compressed":     setPoint(func(p []byte) []byte { return append([]byte{2 | p[63]&1}, p[:32]...) }),
	"public-key-suite-mismatch": setKey(keys.P384),

	"gost-digest-missing":   gostKey(gostPoint, cryptoProA),
	"gost-digest-forbidden": gostKey(gostPoint, paramSetB, streebog256),
	"gost-digest-discouraged": gostKey(basePoint("91E38443A5E82C0D880923425712B2BB658B9196932E02C78B2582FE742DAA28",
		"32879423AB1A0375895786C4BB46E9565FDE0B5344766740AF268ADB32322E5C"), paramSetA, streebog256),
	"gost-digest-wrong":    gostKey(gostPoint, cryptoProA, "1.2.643.7.1.1.2.3"),
	"gost-extra-parameter": gostKey(gostPoint, cryptoProA, streebog256, "1.2.643.2.2.31.1"),
	"gost-test-curve":      gostKey(basePoint("2", "08E2A8A0E65147D4BD6316030E16D19C85C97F0A9CA267122B96ABBCEA7E8FC8"), "1.2.643.2.2.35.0", streebog256),
	"gost-curve-name":      gostKey(gostPoint, cryptoProA, streebog256),
	"gost-signature-null":  setAlgorithm("1.2.643.7.1.1.3.2", null),
	"gost-name-number":     addAttribute(cert.Attribute{Type: dotted("1.2.643.100.1"), Tag: 18, Value: []byte("123")}),
	"gost-tls":             setKey(keys.GOST),

	"subject-cn-missing":         setSubject(ou("Meters")),
	"subject-cn-repeated":        setSubject(cn(titleText), cn(titleText)),
	"subject-cn-not-title":       setSubject(cn("4D4D4D0000BC614G")),
	"subject-cn-lower-case":      lowerCaseTitle,
	"subject-country-invalid":    addAttribute(cert.NewAttribute(cert.OIDCountry(), "DEU")),
	"subject-locality-forbidden": addAttribute(cert.NewAttribute(cert.OIDLocality(), "Berlin")),
	"subject-state-forbidden":    addAttribute(cert.NewAttribute(cert.OIDState(), "Berlin")),
	"subject-serial-number":      addAttribute(cert.NewAttribute(cert.OIDSerialNumber(), "1")),
	"subject-attribute-unlisted": addAttribute(cert.NewAttribute(cert.OIDEmailAddress(), "pki@example.com")),
	"subject-attribute-not-utf8": addAttribute(cert.NewAttribute(cert.OIDOrganization(), "\xC7\xE0\xE2\xEE\xE4")),
	"subject-attribute-encoding": addAttribute(cert.NewAttribute(cert.OIDOrganization(), "Acme\x1b[2J")),
	"ca-name-empty":              setSubject(),
	"ca-name-cn-missing":         setSubject(ou("07")),
	"ca-name-suffix":             setSubject(cn("Sub")),
	"ca-name-country-invalid":    addAttribute(cert.NewAttribute(cert.OIDCountry(), "de")),

	"extensions-missing":  func(s *sample) { s.extensions = nil },
	"extensions-encoding": func(s *sample) { s.rawExtension = berExtension },
	"extension-repeated": func(s *sample) {
		s.extensions = append(s.extensions, cert.Extension{ID: someOID}, cert.Extension{ID: someOID})
	},
	"extension-malformed":        setExtension(cert.OIDKeyUsage(), null),
	"extension-unknown-critical": setCritical(someOID, null),
	"extension-unlisted":         setExtension(someOID, null),

	"authority-key-id-empty":    setExtension(cert.OIDAuthorityKeyID(), der.Sequence(der.Element(der.Implicit(2), []byte{1}))),
	"authority-key-id-mismatch": setExtension(cert.OIDAuthorityKeyID(), authorityKeyID(make([]byte, 20))),
	"authority-key-id-method": func(s *sample) {
		ofSigner(removeExtension(cert.OIDSubjectKeyID()))(s)
		s.set(cert.OIDAuthorityKeyID(), authorityKeyID(make([]byte, 20)))
	},
	"subject-key-id-method": setExtension(cert.OIDSubjectKeyID(), oddKeyID),
	"ca-key-id-method":      setExtension(cert.OIDSubjectKeyID(), oddKeyID),
	"key-usage-bits":        wrongUsage,
	"key-usage-encoding":    setExtension(cert.OIDKeyUsage(), []byte{3, 2, 0, 0x80}),
	"policies-repeated":     setExtension(cert.OIDCertificatePolicies(), der.Sequence(der.Sequence(someOID.Marshal()), der.Sequence(someOID.Marshal()))),

	"subject-alt-name-missing":         setSubject(),
	"subject-alt-name-kind":            setExtension(cert.OIDSubjectAltName(), alternativeNames(emailName, dnsName)),
	"subject-alt-name-tls":             setExtension(cert.OIDSubjectAltName(), alternativeNames(dnsName, emailName)),
	"subject-country-unassigned":       addAttribute(cert.NewAttribute(cert.OIDCountry(), "UK")),
	"subject-alt-name-hardware-module": setExtension(cert.OIDSubjectAltName(), alternativeNames(emailName)),
	"subject-alt-name-title": func(s *sample) {
		s.subject = []cert.Attribute{cn(titleText)}
		s.set(cert.OIDSubjectAltName(), alternativeNames(moduleName(make([]byte, 8))))
	},
	"issuer-alt-name-kind":       setExtension(cert.OIDIssuerAltName(), alternativeNames(dnsName)),
	"basic-constraints-not-ca":   setExtension(cert.OIDBasicConstraints(), der.Sequence()),
	"extended-key-usage-purpose": setExtension(cert.OIDExtendedKeyUsage(), der.Sequence(cert.OIDServerAuth().Marshal(), someOID.Marshal())),

	"smki-suite":                   setKey(keys.P384),
	"smki-device-subject":          setSubject(cn(titleText)),
	"smki-device-validity":         func(s *sample) { s.notAfter = year(2040) },
	"smki-org-role":                setSubject(ou("137"), uniqueIdentifier()),
	"smki-org-identifier":          setSubject(ou("02"), cert.NewAttribute(cert.OIDUniqueIdentifier(), titleText)),
	"smki-org-attribute":           addAttribute(cert.NewAttribute(cert.OIDCountry(), "GB")),
	"smki-ca-role":                 setSubject(ou("02"), cn("Z1")),
	"smki-ca-path-length":          setExtension(cert.OIDBasicConstraints(), pathLength(1)),
	"smki-key-usage-bits":          wrongUsage,
	"smki-subject-key-id-length":   setExtension(cert.OIDSubjectKeyID(), oddKeyID),
	"smki-authority-key-id-length": setExtension(cert.OIDAuthorityKeyID(), authorityKeyID(make([]byte, 20))),

	"request-version":             func(s *sample) { s.version = 1 },
	"request-signature-invalid":   wrongSignature,
	"request-signature-algorithm": setAlgorithm("1.2.840.10045.4.3.3", nil),
	"request-signature-encoding": func(s *sample) {
		s.spoil = func([]byte) []byte { return der.Sequence([]byte{2, 1, 0x80, 2, 1, 1}) }
	},
	"request-attributes-missing":  func(s *sample) { s.noAttributes = true },
	"request-title-invalid":       setSubject(cn("meter 7")),
	"request-title-lower-case":    lowerCaseTitle,
	"request-attribute-forbidden": addAttribute(cert.NewAttribute(cert.OIDState(), "Berlin")),
	"request-key-usage":           wrongUsage,
	"request-smki-suite": func(s *sample) {
		s.profile = profiles.SMKIDeviceDataSign
		setKey(keys.P384)(s)
	},

	"crl-version":                   func(s *sample) { s.version = 0 },
	"crl-issuer-key-usage":          ofIssuer(setExtension(cert.OIDKeyUsage(), der.Flags(uint16(cert.KeyCertSign)))),
	"crl-next-update-missing":       func(s *sample) { s.notAfter = nil },
	"crl-next-update-early":         func(s *sample) { s.notAfter = s.notBefore },
	"crl-time-encoding":             func(s *sample) { s.notBefore = lateTime },
	"crl-authority-key-id-missing":  removeExtension(cert.OIDAuthorityKeyID()),
	"crl-number-missing":            removeExtension(crl.OIDNumber()),
	"crl-number-too-long":           setExtension(crl.OIDNumber(), der.Element(asn1.INTEGER, bytes.Repeat([]byte{1}, 21))),
	"crl-extensions-encoding":       func(s *sample) { s.rawExtension = berExtension },
	"crl-extension-malformed":       setExtension(crl.OIDNumber(), null),
	"crl-extension-criticality":     setCritical(crl.OIDNumber(), []byte{2, 1, 7}),
	"crl-entries-empty":             setEntries(),
	"crl-entry-serial-encoding":     setEntries(entry([]byte{0, 1}, 2026)),
	"crl-entry-serial-range":        setEntries(entry([]byte{0xFF}, 2026)),
	"crl-entry-repeated":            setEntries(entry([]byte{1}, 2026), entry([]byte{2}, 2026), entry([]byte{1}, 2025)),
	"crl-entry-date":                setEntries(entry([]byte{1}, 2028)),
	"crl-entry-reason":              setEntries(entry([]byte{1}, 2026, reasonCode(8))),
	"crl-entry-extension-malformed": setEntries(entry([]byte{1}, 2026, reasonCode(1), reasonCode(1))),
	"crl-entry-extension-critical":  setEntries(entry([]byte{1}, 2026, cert.Extension{ID: someOID, Critical: true})),
	"crl-entry-issuer": setEntries(entry([]byte{1}, 2026,
		cert.Extension{ID: oidCertificateIssuer, Critical: true, Value: alternativeNames(dnsName)})),
}
