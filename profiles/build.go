package profiles

import (
	"golang.org/x/crypto/cryptobyte/asn1"

	"github.com/dlmsca/dlmsca/cert"
	"github.com/dlmsca/dlmsca/internal/der"
)

// Content holds the values that a profile lets the issuer choose. An empty field
// omits its extension, unless the profile requires the extension and has a
// default.
type Content struct {
	Subject        cert.Name // decides whether subjectAltName is critical
	AuthorityKeyID []byte
	SubjectKeyID   []byte
	Policies       []cert.OID // defaults to anyPolicy where required, since DLMS assigns no policy
	AltNames       []cert.GeneralName
	IssuerAltNames []cert.GeneralName
	PathLen        *int
	Purposes       []cert.OID // defaults to serverAuth and clientAuth where required
	CRLPoints      []string   // URIs
}

// Extensions encodes the extensions of a certificate of the profile, with the
// critical flags and key usage of its table. Content that the profile forbids
// is not silently dropped: it is encoded, and [Approve] then names the rule.
func (p Profile) Extensions(c Content) cert.Extensions {
	if p == OCSPResponder {
		return responderExtensions(c)
	}
	t := &greenBookTable
	s := p.scope()
	if p.IsSMKI() {
		t = &smkiTable
	}
	list := make(cert.Extensions, 0, len(t.rows))
	for _, r := range t.rows {
		if value := r.extension.encode(p, &c, r.must&s != 0); value != nil {
			list = append(list, cert.Extension{ID: r.extension.id, Critical: r.flag.set(c.Subject), Value: value})
		}
	}
	return list
}

// An extension is a kind of extension that the tables know.
type extension struct {
	id     cert.OID
	name   string // in rule names
	encode func(p Profile, c *Content, required bool) []byte
	decode func(cert.Extensions) error
}

var (
	authorityKeyID = extension{cert.OIDAuthorityKeyID(), "authority-key-id", func(_ Profile, c *Content, _ bool) []byte {
		if len(c.AuthorityKeyID) == 0 {
			return nil
		}
		return der.Sequence(der.Element(der.Implicit(0), c.AuthorityKeyID))
	}, syntaxCheck(cert.Extensions.AuthorityKeyID)}

	subjectKeyID = extension{cert.OIDSubjectKeyID(), "subject-key-id", func(_ Profile, c *Content, _ bool) []byte {
		if len(c.SubjectKeyID) == 0 {
			return nil
		}
		return der.Element(asn1.OCTET_STRING, c.SubjectKeyID)
	}, syntaxCheck(cert.Extensions.SubjectKeyID)}

	keyUsage = extension{cert.OIDKeyUsage(), "key-usage", func(p Profile, _ *Content, _ bool) []byte {
		return der.Flags(uint16(p.KeyUsage()))
	}, syntaxCheck(cert.Extensions.KeyUsage)}

	policies = extension{cert.OIDCertificatePolicies(), "policies", func(_ Profile, c *Content, required bool) []byte {
		list := c.Policies
		if len(list) == 0 && required {
			list = []cert.OID{cert.OIDAnyPolicy()}
		}
		return sequenceOf(list, func(id cert.OID) []byte { return der.Sequence(id.Marshal()) })
	}, syntaxCheck(cert.Extensions.Policies)}

	subjectAltName = extension{cert.OIDSubjectAltName(), "subject-alt-name", func(_ Profile, c *Content, _ bool) []byte {
		return sequenceOf(c.AltNames, cert.GeneralName.Marshal)
	}, syntaxCheck(cert.Extensions.SubjectAltNames)}

	issuerAltName = extension{cert.OIDIssuerAltName(), "issuer-alt-name", func(_ Profile, c *Content, _ bool) []byte {
		return sequenceOf(c.IssuerAltNames, cert.GeneralName.Marshal)
	}, syntaxCheck(cert.Extensions.IssuerAltNames)}

	basicConstraints = extension{cert.OIDBasicConstraints(), "basic-constraints", func(_ Profile, c *Content, required bool) []byte {
		if c.PathLen == nil && !required {
			return nil
		}
		var limit []byte
		if c.PathLen != nil {
			n := *c.PathLen
			limit = der.Element(asn1.INTEGER, der.Unsigned([]byte{byte(n >> 24), byte(n >> 16), byte(n >> 8), byte(n)}))
		}
		return der.Sequence([]byte{byte(asn1.BOOLEAN), 1, 0xFF}, limit)
	}, syntaxCheck(cert.Extensions.BasicConstraints)}

	extendedKeyUsage = extension{cert.OIDExtendedKeyUsage(), "extended-key-usage", func(_ Profile, c *Content, required bool) []byte {
		list := c.Purposes
		if len(list) == 0 && required {
			list = tlsPurposes
		}
		return sequenceOf(list, cert.OID.Marshal)
	}, syntaxCheck(cert.Extensions.ExtendedKeyUsage)}

	crlPoints = extension{cert.OIDCRLDistributionPoints(), "crl-points", func(_ Profile, c *Content, _ bool) []byte {
		return sequenceOf(c.CRLPoints, func(uri string) []byte {
			name := cert.GeneralName{Kind: cert.URIName, Value: []byte(uri)}
			return der.Sequence(der.Element(der.Explicit(0), der.Element(der.Explicit(0), name.Marshal())))
		})
	}, syntaxCheck(cert.Extensions.CRLDistributionPoints)}
)

var tlsPurposes = []cert.OID{cert.OIDServerAuth(), cert.OIDClientAuth()}

func syntaxCheck[T any](decode func(cert.Extensions) (T, error)) func(cert.Extensions) error {
	return func(list cert.Extensions) error {
		_, err := decode(list)
		return err
	}
}

// sequenceOf returns nil for no items.
func sequenceOf[T any](items []T, marshal func(T) []byte) []byte {
	if len(items) == 0 {
		return nil
	}
	body := marshal(items[0])
	for _, item := range items[1:] {
		body = append(body, marshal(item)...)
	}
	return der.Sequence(body)
}
