package chain

import (
	"errors"
	"fmt"

	"golang.org/x/crypto/cryptobyte"
	"golang.org/x/crypto/cryptobyte/asn1"

	"github.com/dlmsca/dlmsca/cert"
	"github.com/dlmsca/dlmsca/internal/der"
	"github.com/dlmsca/dlmsca/keys"
)

// extensionValues holds a certificate's decoded extensions.
type extensionValues struct {
	basic       cert.BasicConstraints
	usage       cert.KeyUsage
	hasUsage    bool
	altNames    []cert.GeneralName
	issuerNames []cert.GeneralName
	crlPoints   []cert.DistributionPoint
	constraints nameConstraints

	policies                                    []cert.OID
	mappings                                    map[cert.OID][]cert.OID
	mappingCount                                int
	requireExplicit, inhibitMapping, inhibitAny skipCerts

	names  []name              // for name constraints, made on first use
	points []distributionPoint // for revocation, made on first use
}

// allows reports whether keyUsage permits a usage. A certificate without the
// extension permits all.
func (f *extensionValues) allows(usage cert.KeyUsage) bool { return !f.hasUsage || f.usage.Has(usage) }

func (f *extensionValues) setUsage(usage cert.KeyUsage) {
	f.usage = usage
	f.hasUsage = true
}

// An extensionRule says how to read one kind of extension.
type extensionRule struct {
	read          func(*extensionValues, cert.Extension) bool
	neverCritical bool
}

// knownExtensions lists the extensions that may be critical, or whose syntax is
// checked (RFC 5280 4.2).
var knownExtensions = map[cert.OID]extensionRule{
	cert.OIDSubjectKeyID():          {readerOf(cert.Extensions.SubjectKeyID, nil), true},
	cert.OIDAuthorityKeyID():        {readerOf(cert.Extensions.AuthorityKeyID, nil), true},
	cert.OIDKeyUsage():              {readerOf(cert.Extensions.KeyUsage, (*extensionValues).setUsage), false},
	cert.OIDBasicConstraints():      {readerOf(cert.Extensions.BasicConstraints, func(f *extensionValues, b cert.BasicConstraints) { f.basic = b }), false},
	cert.OIDExtendedKeyUsage():      {readerOf(cert.Extensions.ExtendedKeyUsage, nil), false},
	cert.OIDIssuerAltName():         {readerOf(cert.Extensions.IssuerAltNames, func(f *extensionValues, n []cert.GeneralName) { f.issuerNames = n }), false},
	cert.OIDCRLDistributionPoints(): {readerOf(cert.Extensions.CRLDistributionPoints, func(f *extensionValues, p []cert.DistributionPoint) { f.crlPoints = p }), false},
	cert.OIDSubjectAltName():        {readAltNames, false},
	cert.OIDCertificatePolicies():   {readPolicies, false},
	oid("2.5.29.30"):                {readNameConstraints, false},
	oid("2.5.29.33"):                {readPolicyMappings, false},
	oid("2.5.29.36"):                {readPolicyConstraints, false},
	oid("2.5.29.54"):                {readInhibitAnyPolicy, false},
	oid("2.5.29.46"):                {readFreshestCRL, true},
	oid("1.3.6.1.5.5.7.1.1"):        {readInfoAccess, true}, // of the authority
	oid("1.3.6.1.5.5.7.1.11"):       {readInfoAccess, true}, // of the subject
}

// WellFormed reports whether path validation can decode an extension's value. An
// unknown extension always passes.
func WellFormed(e cert.Extension) bool {
	rule, known := knownExtensions[e.ID]
	return !known || rule.read(&extensionValues{}, e)
}

func oid(dotted string) cert.OID {
	id, _ := cert.OIDFromBytes([]byte(der.OID(dotted)))
	return id
}

// readerOf makes a reader out of one of package cert's decoders.
func readerOf[T any](decode func(cert.Extensions) (T, error), keep func(*extensionValues, T)) func(*extensionValues, cert.Extension) bool {
	return func(f *extensionValues, e cert.Extension) bool {
		value, err := decode(cert.Extensions{e})
		if err == nil && keep != nil {
			keep(f, value)
		}
		return err == nil
	}
}

// decode reads the extensions once, and records the first error that makes the
// certificate invalid in any path.
func (n *node) decode() {
	if n.decoded {
		return
	}
	n.decoded = true
	n.decodeError = n.checkFields()
	n.decodeExtensions()
}

func (n *node) decodeExtensions() {
	keepFirst := func(err *Error) {
		if n.decodeError == nil {
			n.decodeError = err
		}
	}
	if err := checkNoDuplicates(n.cert.Extensions()); err != nil {
		keepFirst(newError(Malformed, n, "is malformed").because(err))
	}
	for _, e := range n.cert.Extensions() {
		rule, known := knownExtensions[e.ID]
		switch {
		case !known && e.Critical:
			keepFirst(newError(CriticalExtension, n, "has the critical extension %s, which is not understood", e.ID.Name()))
		case !known:
		case !rule.read(&n.extensionValues, e):
			keepFirst(newError(Malformed, n, "has a malformed %s", e.ID.Name()))
		case rule.neverCritical && e.Critical:
			keepFirst(newError(Malformed, n, "has a critical %s, which RFC 5280 forbids", e.ID.Name()))
		}
	}
}

func (n *node) checkFields() *Error {
	c := n.cert
	_, err := c.PublicKey()
	switch {
	case c.Version() > 3:
		return newError(Malformed, n, "has the unknown version %d", c.Version())
	case c.Version() < 3 && len(c.Extensions()) > 0:
		return newError(Malformed, n, "has extensions, but is of version %d", c.Version())
	case c.Issuer().Empty():
		return newError(Malformed, n, "has an empty issuer name")
	case err != nil && !errors.Is(err, keys.ErrUnsupported):
		return newError(Malformed, n, "holds an invalid key").because(err)
	}
	return nil
}

// checkNoDuplicates rejects an extension that occurs twice (RFC 5280 4.2).
func checkNoDuplicates(list cert.Extensions) error {
	seen := make(map[cert.OID]bool, len(list))
	for _, e := range list {
		if seen[e.ID] {
			return fmt.Errorf("the extension %s occurs twice", e.ID.Name())
		}
		seen[e.ID] = true
	}
	return nil
}

func readAltNames(f *extensionValues, e cert.Extension) bool {
	names, err := cert.Extensions{e}.SubjectAltNames()
	for _, g := range names {
		if g.Kind == cert.IPName && len(g.Value) != 4 && len(g.Value) != 16 || isText(g.Kind) && !isASCII(g.Value) {
			return false
		}
	}
	f.altNames = names
	return err == nil
}

func readFreshestCRL(_ *extensionValues, e cert.Extension) bool {
	e.ID = cert.OIDCRLDistributionPoints() // the syntax is the same
	_, err := cert.Extensions{e}.CRLDistributionPoints()
	return err == nil
}

func readInfoAccess(_ *extensionValues, e cert.Extension) bool {
	content, ok := der.Whole(e.Value, asn1.SEQUENCE)
	return ok && eachSequence(content, func(description cryptobyte.String) bool {
		_, ok := readOID(&description)
		_, okName := onlyName(description)
		return ok && okName
	})
}

// eachSequence reads the content of a SEQUENCE SIZE (1..MAX) OF SEQUENCE.
func eachSequence(s cryptobyte.String, read func(cryptobyte.String) bool) bool {
	for {
		var item cryptobyte.String
		if !s.ReadASN1(&item, asn1.SEQUENCE) || !read(item) {
			return false
		}
		if s.Empty() {
			return true
		}
	}
}

func readOID(s *cryptobyte.String) (cert.OID, bool) {
	content, _ := der.ReadOID(s)
	return cert.OIDFromBytes([]byte(content))
}

// onlyName reads exactly one GeneralName.
func onlyName(element []byte) (cert.GeneralName, bool) {
	names, err := cert.ParseGeneralNames(element)
	if err != nil || len(names) != 1 {
		return cert.GeneralName{}, false
	}
	return names[0], true
}
