package chain_test

import (
	"bytes"
	"errors"
	"slices"
	"testing"

	"golang.org/x/crypto/cryptobyte/asn1"

	"github.com/dlmsca/dlmsca/cert"
	"github.com/dlmsca/dlmsca/chain"
	"github.com/dlmsca/dlmsca/internal/der"
	"github.com/dlmsca/dlmsca/keys"
)

var (
	oidNameConstraints   = oid("2.5.29.30")
	oidPolicyMappings    = oid("2.5.29.33")
	oidPolicyConstraints = oid("2.5.29.36")
	oidInhibitAnyPolicy  = oid("2.5.29.54")
	oidFreshestCRL       = oid("2.5.29.46")
	oidAuthorityAccess   = oid("1.3.6.1.5.5.7.1.1")

	caIssuers = der.Sequence(der.Sequence(oid("1.3.6.1.5.5.7.48.2").Marshal(), uri("http://ca.example/ca.der").Marshal()))
)

func critical(id cert.OID) edit {
	return func(d *cert.Draft) {
		e, _ := d.Extensions.Find(id)
		with(id, true, e.Value)(d)
	}
}

// A flaw must fail the path wherever it is: in the anchor, a Sub-CA or the leaf.
func TestErrorsAtEveryDepth(t *testing.T) {
	type flaw struct {
		reason chain.Reason
		text   string
		edit   edit
	}
	flaws := []flaw{
		{chain.Expired, "expired at", expired},
		{chain.NotYetValid, "not valid before", func(d *cert.Draft) { d.NotBefore = now.Add(day) }},
		{chain.CriticalExtension, "1.2.3", with(oid("1.2.3"), true, nil)},
		{chain.Malformed, "keyUsage occurs twice", func(d *cert.Draft) {
			e, _ := d.Extensions.Find(cert.OIDKeyUsage())
			d.Extensions = append(d.Extensions, e)
		}},
		{chain.Malformed, "1.2.3 occurs twice", func(d *cert.Draft) {
			d.Extensions = append(d.Extensions, cert.Extension{ID: oid("1.2.3")}, cert.Extension{ID: oid("1.2.3")})
		}},
		{chain.Malformed, "critical subjectKeyIdentifier", critical(cert.OIDSubjectKeyID())},
		{chain.Malformed, "critical authorityKeyIdentifier", critical(cert.OIDAuthorityKeyID())},
		{chain.Malformed, "critical authorityInfoAccess", with(oidAuthorityAccess, true, caIssuers)},
		{chain.Malformed, "malformed subjectAltName", altNames(cert.GeneralName{Kind: cert.IPName, Value: make([]byte, 5)})},
		{chain.Malformed, "malformed subjectAltName", altNames(dns("münster.example"))},
		{chain.Malformed, "malformed certificatePolicies", policies(1, 1)},
		{chain.Malformed, "malformed inhibitAnyPolicy", with(oidInhibitAnyPolicy, true, der.Element(asn1.INTEGER, []byte{0xFF}))},
	}
	for _, id := range []cert.OID{
		cert.OIDSubjectKeyID(), cert.OIDKeyUsage(), cert.OIDBasicConstraints(), cert.OIDAuthorityKeyID(), cert.OIDExtendedKeyUsage(),
		cert.OIDSubjectAltName(), cert.OIDIssuerAltName(), cert.OIDCRLDistributionPoints(), cert.OIDCertificatePolicies(),
		oidNameConstraints, oidPolicyMappings, oidPolicyConstraints, oidInhibitAnyPolicy, oidFreshestCRL, oidAuthorityAccess,
	} {
		flaws = append(flaws, flaw{chain.Malformed, "malformed " + id.Name(), with(id, false, der.Sequence(der.Element(asn1.NULL)))})
		if id != cert.OIDBasicConstraints() && id != cert.OIDAuthorityKeyID() { // all of their fields are optional
			flaws = append(flaws, flaw{chain.Malformed, "malformed " + id.Name(), with(id, false, der.Sequence())})
		}
	}
	for _, f := range flaws {
		for depth := range 3 {
			var edits [3][]edit
			edits[depth] = []edit{f.edit}
			root := newRoot("Root", edits[2]...)
			sub := root.ca("Sub", edits[1]...)
			leaf := sub.leaf(edits[0]...)
			wantInvalid(t, leaf, under(root, sub.cert), f.reason, certs(leaf, sub.cert, root.cert)[depth], f.text)
		}
	}
}

func TestWhatMayBeCritical(t *testing.T) {
	root := newRoot("Root")
	module := cert.HardwareModule{Type: oid("1.2.3"), Serial: make([]byte, 8)}
	leaf := root.leaf(func(d *cert.Draft) { d.Subject = cert.Name{} }, altNames(module.Name()), critical(cert.OIDSubjectAltName()),
		policies(1), critical(cert.OIDCertificatePolicies()), with(cert.OIDExtendedKeyUsage(), true, der.Sequence(cert.OIDClientAuth().Marshal())),
		with(oidAuthorityAccess, false, caIssuers), with(oid("1.2.3"), false, []byte("anything")))
	wantPath(t, under(root), leaf, root.cert)
}

func TestAnchorConstraintsApply(t *testing.T) {
	for reason, e := range map[chain.Reason]edit{
		chain.NotCA:    with(cert.OIDBasicConstraints(), true, der.Sequence()),
		chain.KeyUsage: usage(cert.CRLSign),
	} {
		root := newRoot("Root", e)
		wantInvalid(t, root.leaf(), under(root), reason, root.cert)
	}
	root := newRoot("Root", without(cert.OIDKeyUsage()), pathLen(0))
	wantPath(t, withCRLs(under(root), root.crl()), root.leaf(), root.cert)
	sub := root.ca("Sub")
	wantInvalid(t, sub.leaf(), under(root, sub.cert), chain.PathLength, sub.cert, `"CN=Root"`, "pathLenConstraint is 0")

	root = newRoot("Root", with(oidPolicyConstraints, true, der.Sequence(der.Element(der.Implicit(0), []byte{0}))))
	wantPath(t, under(root), root.leaf(policies(1)), root.cert)
	leaf := root.leaf()
	wantInvalid(t, leaf, under(root), chain.NoPolicy, leaf)

	root = newRoot("Root", usage(cert.KeyCertSign))
	leaf = root.leaf()
	wantInvalid(t, leaf, withCRLs(under(root), root.crl()), chain.CRLSigner, leaf, "lacks cRLSign")
}

func resign(issuer *testCA, tbs []byte) (*cert.Certificate, error) {
	return cert.Assemble(tbs, issuer.key.Suite().Algorithm(), must(issuer.key.Sign(tbs)))
}

func TestVersionsAndKeys(t *testing.T) {
	root := newRoot("Root")
	version := func(c *cert.Certificate, v byte) *cert.Certificate {
		return must(resign(root, bytes.Replace(c.RawTBS(), []byte{0xA0, 3, 2, 1, 2}, []byte{0xA0, 3, 2, 1, v - 1}, 1)))
	}
	old, future := version(root.leaf(), 2), version(root.leaf(), 4)
	wantInvalid(t, old, under(root), chain.Malformed, old, "of version 2")
	wantInvalid(t, future, under(root), chain.Malformed, future, "version 4")

	bare := root.ca("Bare", func(d *cert.Draft) { d.Extensions = nil })
	first := version(bare.cert, 1)
	wantPath(t, under(root), first, root.cert)
	wantInvalid(t, bare.leaf(), under(root, first), chain.NotCA, first)

	offCurve := root.leaf(func(d *cert.Draft) {
		d.PublicKey = slices.Clone(d.PublicKey)
		d.PublicKey[len(d.PublicKey)-1] ^= 1
	})
	wantInvalid(t, offCurve, under(root), chain.Malformed, offCurve, "invalid key")

	// A key of an unknown kind matters only where it must verify something.
	alien := root.ca("Alien", func(d *cert.Draft) {
		d.PublicKey = der.Sequence(der.Sequence(oid("1.2.3").Marshal()), der.BitString([]byte{1}))
	})
	wantPath(t, under(root), alien.cert, root.cert)
	leaf := alien.leaf()
	wantInvalid(t, leaf, under(root, alien.cert), chain.Unsupported, leaf)
}

// FuzzVerify signs whatever the fuzzer makes of a Sub-CA's certificate and its
// CRL, so that the changes get past the signature checks.
func FuzzVerify(f *testing.F) {
	// The fuzzer's processes share the seeds, so they must share the keys.
	root := &testCA{name: named("Root"), key: must(keys.NewPrivateKey(keys.P256, bytes.Repeat([]byte{1}, 32)))}
	sub := &testCA{name: named("Sub"), key: must(keys.NewPrivateKey(keys.P256, bytes.Repeat([]byte{2}, 32)))}
	root.cert = root.issue(root, constrain(true, nil, []cert.GeneralName{dns("bad.example"), email("x@example.com"), uri(".example.org")}))
	names := altNames(dns("a.example"), email("a@example.com"), uri("http://a.example/x"), ip("192.0.2.1"), directory("A"))
	sub.cert = root.issue(sub, names, policies(0, 1), mappings([2]int{1, 2}), pathLen(1), with(oidAuthorityAccess, false, caIssuers), crlPoint(directory("Sub")),
		constrain(true, []cert.GeneralName{dns("example"), network("192.0.2.0/24")}, []cert.GeneralName{directory("B")}))
	leaf := sub.leaf(names, policies(2), func(d *cert.Draft) { d.Serial = cert.SerialFromBytes([]byte{1}) })
	f.Add(sub.cert.RawTBS(), sub.crl(revoking(leaf, cert.CertificateHold), indirectScope).RawTBS())
	f.Add(root.issue(sub).RawTBS(), sub.crl(deltaOf(1)).RawTBS())
	rootCRL, subCRL := root.crl(), sub.crl()
	f.Fuzz(func(t *testing.T, certTBS, crlTBS []byte) {
		c, errCert := resign(root, certTBS)
		l, errCRL := signCRL(sub, crlTBS)
		if errCert != nil || errCRL != nil {
			return
		}
		path, err := chain.Verify(leaf, withCRLs(under(root, c), rootCRL, subCRL, l))
		var refusal *chain.Error
		if err == nil && !path.Certificates[1].IsCA() || err != nil && (!errors.As(err, &refusal) || bytes.ContainsAny([]byte(err.Error()), "\n\x1b")) {
			t.Fatalf("path %v, error %q", path, err)
		}
	})
}
