package profiles_test

import (
	"encoding/hex"
	"slices"
	"time"

	"golang.org/x/crypto/cryptobyte/asn1"

	"github.com/dlmsca/dlmsca/cert"
	"github.com/dlmsca/dlmsca/crl"
	"github.com/dlmsca/dlmsca/csr"
	"github.com/dlmsca/dlmsca/internal/der"
	"github.com/dlmsca/dlmsca/keys"
	"github.com/dlmsca/dlmsca/profiles"
)

// The extensions of a CRL's entries (RFC 5280 5.3).
var (
	oidReasonCode, _        = cert.ParseOID("2.5.29.21")
	oidCertificateIssuer, _ = cert.ParseOID("2.5.29.29")
)

// must stops on a fault of the test's own setting up.
func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

const titleText = "4D4D4D0000BC614E"

var (
	titleBytes = must(hex.DecodeString(titleText))
	someOID    = must(cert.ParseOID("1.3.6.1.4.1.32473.1"))
	null       = []byte{5, 0}
	holderKeys = generateKeys()
	issuerKeys = generateKeys()
)

func generateKeys() map[keys.Suite]*keys.PrivateKey {
	all := map[keys.Suite]*keys.PrivateKey{}
	for _, suite := range []keys.Suite{keys.P256, keys.P384, keys.GOST} {
		all[suite] = must(keys.Generate(suite))
	}
	return all
}

type objectKind int

const (
	aCertificate objectKind = iota
	aRequest
	aCRL
)

// A sample is a certificate, CSR or CRL in pieces. It starts out right,
// and is encoded here so that any piece can be made wrong.
type sample struct {
	kind    objectKind
	profile profiles.Profile
	issuer  *sample // nil for a root
	signer  *keys.PrivateKey

	version             byte
	serial              []byte
	inner, outer        []byte
	issuerName, subject []cert.Attribute
	notBefore, notAfter []byte
	spki, uniqueIDs     []byte
	extensions          cert.Extensions
	rawExtension        []byte // follows the others
	entries             []byte
	noAttributes        bool
	spoil               func(signature []byte) []byte
}

func year(y int) []byte { return der.AppendTime(nil, time.Date(y, 1, 1, 0, 0, 0, 0, time.UTC)) }

func cn(text string) cert.Attribute { return cert.NewAttribute(cert.OIDCommonName(), text) }
func ou(text string) cert.Attribute { return cert.NewAttribute(cert.OIDOrganizationalUnit(), text) }

func dotted(s string) cert.OID { return must(cert.ParseOID(s)) }

func moduleName(serial []byte) cert.GeneralName {
	return cert.HardwareModule{Type: someOID, Serial: serial}.Name()
}

func uniqueIdentifier() cert.Attribute {
	return cert.Attribute{Type: cert.OIDUniqueIdentifier(), Tag: uint8(asn1.BIT_STRING), Value: append([]byte{0}, titleBytes...)}
}

func newSample(p profiles.Profile, suite keys.Suite) *sample {
	return sampleOf(p, holderKeys[suite], issuerKeys[suite])
}

func sampleOf(p profiles.Profile, key, issuerKey *keys.PrivateKey) *sample {
	s := &sample{profile: p, version: 2, serial: []byte{1, 2, 3}, notBefore: year(2027), notAfter: year(2040), spki: key.Public().Marshal()}
	method, top := profiles.LongKeyID, profiles.Root
	if p.IsSMKI() {
		method, top = profiles.ShortKeyID, profiles.SMKIRoot
	}
	content := profiles.Content{SubjectKeyID: method.Of(s.spki)}
	switch p {
	case profiles.Root:
		s.subject, s.notAfter = []cert.Attribute{cn("Root")}, year(2077)
	case profiles.SMKIRoot:
		s.subject, s.notAfter = []cert.Attribute{ou("00"), cn("Root")}, year(2077)
	case profiles.SubCA:
		s.subject = []cert.Attribute{cn("Sub CA")}
	case profiles.SMKICA:
		s.subject, content.PathLen = []cert.Attribute{ou("07"), cn("Z1")}, new(0)
	case profiles.SMKIDeviceDataSign, profiles.SMKIDeviceKeyAgree:
		s.notAfter, content.AltNames = der.AppendTime(nil, cert.Indefinite()), []cert.GeneralName{moduleName(titleBytes)}
	case profiles.SMKIOrgDataSign, profiles.SMKIOrgKeyAgree:
		s.subject = []cert.Attribute{ou("02"), uniqueIdentifier()}
	case profiles.OCSPResponder:
		s.subject = []cert.Attribute{cn("OCSP responder")}
		s.notAfter = der.AppendTime(nil, time.Date(2027, 1, 4, 0, 0, 0, 0, time.UTC))
	default:
		s.subject = []cert.Attribute{cn(titleText)}
	}
	s.signWith(key)
	if !p.IsRoot() {
		s.issuer = sampleOf(top, issuerKey, nil)
		s.issuerName, content.AuthorityKeyID = s.issuer.subject, method.Of(s.issuer.spki)
		s.signWith(issuerKey)
	}
	content.Subject = cert.NewName(s.subject...)
	s.extensions = p.Extensions(content)
	return s
}

func newRequestSample(p profiles.Profile, suite keys.Suite) *sample {
	s := newSample(p, suite)
	s.kind, s.version, s.extensions = aRequest, 0, nil
	s.signWith(holderKeys[suite])
	return s
}

func newCRLSample(suite keys.Suite) *sample {
	s := newSample(profiles.DataSign, suite)
	keyID, _ := s.extensions.Find(cert.OIDAuthorityKeyID())
	s.kind, s.version, s.extensions = aCRL, 1, cert.Extensions{keyID, {ID: crl.OIDNumber(), Value: []byte{2, 1, 7}}}
	s.entries = der.Sequence(entry([]byte{1}, 2026), entry([]byte{2}, 2026, reasonCode(1)))
	return s
}

func entry(serial []byte, y int, extensions ...cert.Extension) []byte {
	var tail []byte
	if extensions != nil {
		tail = cert.Extensions(extensions).Marshal()
	}
	return der.Sequence(der.Element(asn1.INTEGER, serial), year(y), tail)
}

func reasonCode(code byte) cert.Extension {
	return cert.Extension{ID: oidReasonCode, Value: []byte{byte(asn1.ENUM), 1, code}}
}

func (s *sample) signWith(key *keys.PrivateKey) {
	s.signer, s.inner, s.outer = key, key.Suite().Algorithm().Marshal(), nil
}

// set adds an extension, or replaces the value of the one that is there.
func (s *sample) set(id cert.OID, value []byte) *cert.Extension {
	i := slices.IndexFunc(s.extensions, func(e cert.Extension) bool { return e.ID == id })
	if i < 0 {
		i, s.extensions = len(s.extensions), append(s.extensions, cert.Extension{ID: id})
	}
	s.extensions[i].Value = value
	return &s.extensions[i]
}

func (s *sample) remove(id cert.OID) {
	s.extensions = slices.DeleteFunc(s.extensions, func(e cert.Extension) bool { return e.ID == id })
}

func (s *sample) tbs() []byte {
	version, subject := der.Element(asn1.INTEGER, []byte{s.version}), cert.NewName(s.subject...).Raw()
	issuer := cert.NewName(s.issuerName...).Raw()
	if s.issuer == nil && s.issuerName == nil {
		issuer = subject
	}
	list, _ := der.Whole(s.extensions.Marshal(), asn1.SEQUENCE)
	wrap := func(outer func([]byte) []byte) []byte {
		if len(list) == 0 {
			return nil
		}
		return outer(der.Sequence(list, s.rawExtension))
	}
	explicit := func(n uint8) func([]byte) []byte {
		return func(b []byte) []byte { return der.Element(der.Explicit(n), b) }
	}
	switch s.kind {
	case aRequest:
		attributes := explicit(0)(wrap(func(b []byte) []byte {
			return der.Sequence(dotted("1.2.840.113549.1.9.14").Marshal(), der.Element(asn1.SET, b))
		}))
		if s.noAttributes {
			attributes = nil
		}
		return der.Sequence(version, subject, s.spki, attributes)
	case aCRL:
		return der.Sequence(version, s.inner, issuer, s.notBefore, s.notAfter, s.entries, wrap(explicit(0)))
	}
	return der.Sequence(explicit(0)(version), der.Element(asn1.INTEGER, s.serial), s.inner, issuer,
		der.Sequence(s.notBefore, s.notAfter), subject, s.spki, s.uniqueIDs, wrap(explicit(3)))
}

func (s *sample) encode() []byte {
	signed := der.Signed{TBS: s.tbs(), Algorithm: s.inner}
	if s.outer != nil {
		signed.Algorithm = s.outer
	}
	if signed.Signature = must(s.signer.Sign(signed.TBS)); s.spoil != nil {
		signed.Signature = s.spoil(signed.Signature)
	}
	return signed.Marshal()
}

func (s *sample) certificate() *cert.Certificate {
	if s == nil {
		return nil
	}
	return must(cert.Parse(s.encode()))
}

func (s *sample) lint() profiles.Findings {
	o := profiles.LintOptions{Profile: s.profile, Issuer: s.issuer.certificate()}
	switch s.kind {
	case aRequest:
		return profiles.LintRequest(must(csr.Parse(s.encode())), o)
	case aCRL:
		return profiles.LintCRL(must(crl.Parse(s.encode())), o)
	}
	return profiles.Lint(s.certificate(), o)
}

func ruleNames(findings profiles.Findings) (names []string) {
	for _, f := range findings {
		names = append(names, f.Rule)
	}
	return names
}
