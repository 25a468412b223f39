package chain_test

import (
	"encoding/binary"
	"fmt"
	"net"
	"net/netip"
	"strings"
	"testing"
	"unicode/utf16"

	"github.com/dlmsca/dlmsca/cert"
	"github.com/dlmsca/dlmsca/chain"
	"github.com/dlmsca/dlmsca/internal/der"
)

func general(kind cert.NameKind, value []byte) cert.GeneralName {
	return cert.GeneralName{Kind: kind, Value: value}
}

func dns(s string) cert.GeneralName   { return general(cert.DNSName, []byte(s)) }
func email(s string) cert.GeneralName { return general(cert.EmailName, []byte(s)) }
func uri(s string) cert.GeneralName   { return general(cert.URIName, []byte(s)) }
func ip(s string) cert.GeneralName    { return general(cert.IPName, netip.MustParseAddr(s).AsSlice()) }

func directory(cns ...string) cert.GeneralName {
	return general(cert.DirectoryName, named(cns...).Raw())
}

func network(s string) cert.GeneralName {
	p := netip.MustParsePrefix(s)
	return general(cert.IPName, append(p.Addr().AsSlice(), net.CIDRMask(p.Bits(), p.Addr().BitLen())...))
}

func altNames(names ...cert.GeneralName) edit {
	var content []byte
	for _, g := range names {
		content = append(content, g.Marshal()...)
	}
	return with(cert.OIDSubjectAltName(), false, der.Sequence(content))
}

func constrain(critical bool, permitted, excluded []cert.GeneralName) edit {
	var content []byte
	for tag, bases := range [][]cert.GeneralName{permitted, excluded} {
		var subtrees [][]byte
		for _, base := range bases {
			subtrees = append(subtrees, der.Sequence(base.Marshal()))
		}
		if subtrees != nil {
			content = der.Append(content, der.Explicit(uint8(tag)), subtrees...)
		}
	}
	return with(oidNameConstraints, critical, der.Sequence(content))
}

func TestNameConstraints(t *testing.T) {
	// Each relation says what happens with the base permitted, and excluded.
	type relation [2]chain.Reason
	var (
		inside     = relation{"", chain.NameExcluded}
		outside    = relation{chain.NameNotPermitted, ""}
		overlaps   = relation{chain.NameNotPermitted, chain.NameExcluded}
		unreadable = relation{chain.NameNotPermitted, chain.NameNotPermitted}
		unrelated  = relation{}
	)
	module := cert.HardwareModule{Type: oid("1.2.3"), Serial: []byte{1}}.Name()
	otherType := general(cert.OtherName, der.Append(oid("1.2.4").Marshal(), der.Explicit(0), yes))
	for _, c := range []struct {
		name, base cert.GeneralName
		want       relation
	}{
		{dns("example.com"), dns("example.com"), inside},
		{dns("A.b.Example.COM"), dns("EXAMPLE.com"), inside},
		{dns("badexample.com"), dns("example.com"), outside},
		{dns("com"), dns("example.com"), outside},
		{dns("a.example.com"), dns(".example.com"), inside},
		{dns("example.com"), dns(".example.com"), outside},
		{dns("example.com"), dns(""), inside},
		{dns("*.example.com"), dns("example.com"), inside},
		{dns("*.example.com"), dns("a.example.com"), overlaps},
		{dns("*.example.com"), dns("a.b.example.com"), outside},
		{dns("example.com."), dns("example.com"), unreadable},
		{dns("example.com\x00.evil.test"), dns("example.com"), unreadable},
		{email("a@example.com"), dns("example.org"), unrelated},

		{email("a@EXAMPLE.com"), email("a@example.com"), inside},
		{email(`"a"@example.com`), email("a@example.com"), inside},
		{email("A@example.com"), email("a@example.com"), outside},
		{email("a@example.com"), email("example.com"), inside},
		{email("a@b.example.com"), email("example.com"), outside},
		{email("a@b.example.com"), email(".example.com"), inside},
		{email("a@example.com"), email(".example.com"), outside},
		{email("example.com"), email("example.com"), unreadable},
		{email("a@evil.test@example.com"), email("example.com"), unreadable},

		{uri("https://user@Example.com:8443/x"), uri("example.com"), inside},
		{uri("https://example.com@evil.test/"), uri("example.com"), outside},
		{uri("https://a.example.com/"), uri("example.com"), outside},
		{uri("https://a.example.com/"), uri(".example.com"), inside},
		{uri("urn:example.com"), uri("example.com"), unreadable},
		{uri("https://192.0.2.1/"), uri("example.com"), unreadable},
		{uri("https://[2001:db8::1]/"), uri("example.com"), unreadable},

		{ip("192.0.2.127"), network("192.0.2.0/25"), inside},
		{ip("192.0.2.128"), network("192.0.2.0/25"), outside},
		{ip("192.0.2.1"), network("0.0.0.0/0"), inside},
		{ip("2001:db8::1"), network("2001:db8::/32"), inside},
		{ip("2001:db8::1"), network("0.0.0.0/0"), outside},

		{directory("acme", "Meters"), directory("ACME"), inside},
		{directory("Acme"), directory("Acme", "Meters"), outside},
		{directory("Acme Meters"), directory("Acme"), outside},
		{directory("Acme"), directory(), inside},

		{module, module, unreadable},
		{module, otherType, unrelated},
	} {
		for i, want := range c.want {
			var bases [2][]cert.GeneralName
			bases[i] = []cert.GeneralName{c.base}
			root := newRoot("Root", constrain(true, bases[0], bases[1]))
			leaf := root.leaf(altNames(c.name), func(d *cert.Draft) { d.Subject = cert.Name{} })
			t.Run(fmt.Sprint(c.name, []string{" permitted ", " excluded "}[i], c.base), func(t *testing.T) {
				if want == "" {
					wantPath(t, under(root), leaf, root.cert)
				} else {
					wantInvalid(t, leaf, under(root), want, leaf, c.name.String(), `"CN=Root"`)
				}
			})
		}
	}
	lenient := newRoot("Root", constrain(false, []cert.GeneralName{module}, nil))
	wantPath(t, under(lenient), lenient.leaf(altNames(module)), lenient.cert)
}

func TestMalformedNameConstraints(t *testing.T) {
	bounded := der.Sequence(der.Element(der.Explicit(0), der.Sequence(dns("example.com").Marshal(), der.Element(der.Implicit(1), []byte{1}))))
	edits := []edit{with(oidNameConstraints, true, bounded), with(oidNameConstraints, true, der.Sequence(der.Element(der.Explicit(0))))}
	for _, base := range []cert.GeneralName{
		dns("*.example.com"), dns("example..com"), email("@example.com"), uri("https://example.com"),
		ip("192.0.2.1"), general(cert.IPName, nil), general(cert.IPName, []byte{192, 0, 2, 0, 255, 0, 255, 0}),
	} {
		edits = append(edits, constrain(true, nil, []cert.GeneralName{base}))
	}
	for _, e := range edits {
		root := newRoot("Root", e)
		wantInvalid(t, root.leaf(), under(root), chain.Malformed, root.cert, "nameConstraints")
	}
}

func TestNamesTimesConstraintsAreBounded(t *testing.T) {
	var names, bases []cert.GeneralName
	for i := range 2000 {
		names, bases = append(names, dns(fmt.Sprint("n", i))), append(bases, dns(fmt.Sprint("b", i)))
	}
	root := newRoot("Root", constrain(true, nil, bases))
	wantPath(t, under(root), root.leaf(altNames(names[:100]...)), root.cert)
	leaf := root.leaf(altNames(names...))
	wantInvalid(t, leaf, under(root), chain.LimitExceeded, leaf, "steps")
}

// RFC 5280 7.1, beyond what PKITS tries.
func TestNameMatching(t *testing.T) {
	bmp := cert.Attribute{Type: cert.OIDCommonName(), Tag: 30}
	for _, unit := range utf16.Encode([]rune("МИНЦИФРЫ")) {
		bmp.Value = binary.BigEndian.AppendUint16(bmp.Value, unit)
	}
	o, cn := cert.NewAttribute(cert.OIDOrganization(), "A"), cert.NewAttribute(cert.OIDCommonName(), "B")
	joined := func(first, second cert.Attribute) cert.Name {
		second.Joined = true
		return cert.NewName(first, second)
	}
	for _, c := range []struct {
		subject, issuer cert.Name
		match           bool
	}{
		{named("Минцифры"), cert.NewName(bmp), true},
		{named("Straße"), named("STRASSE"), true},
		{named("Z\u00fcrich"), named("Zu\u0308rich"), true},
		{named("\uff21cme"), named("acme"), true},
		{named(" Acme\u00a0\tCA "), named("acme ca"), true},
		{named("Ac\u00adme\u200b"), named("Acme"), true},
		{named("A\ue000"), named("A\ue000"), true},
		{joined(o, cn), joined(cn, o), true},
		{named("A\ue000"), named("a\ue000"), false},
		{named("A\ufdfa"), named("a\ufdfa"), true},
		{named("A" + strings.Repeat("\ufdfa", 99)), named("a" + strings.Repeat("\ufdfa", 99)), false}, // too dear to prepare
		{named("Acme CA"), named("AcmeCA"), false},
		{named("Zürich"), named("Zurich"), false},
		{named("Acme"), named("\u0410cme"), false},
		{named("A"), cert.NewName(o), false},
		{joined(o, cn), cert.NewName(o, cn), false},
		{cert.NewName(cn, o), cert.NewName(o, cn), false},
	} {
		t.Run(fmt.Sprintf("%.20s", c.subject), func(t *testing.T) {
			root := newTestCA("")
			root.name = c.subject
			root.cert = root.issue(root)
			root.name = c.issuer
			if leaf := root.leaf(); c.match {
				wantPath(t, withCRLs(under(root), root.crl()), leaf, root.cert)
			} else {
				wantInvalid(t, leaf, under(root), chain.UnknownIssuer, leaf)
			}
		})
	}
}
