package chain_test

import (
	"bytes"
	"errors"
	"fmt"
	"math/big"
	"slices"
	"testing"
	"time"

	"golang.org/x/crypto/cryptobyte/asn1"

	"github.com/dlmsca/dlmsca/cert"
	"github.com/dlmsca/dlmsca/chain"
	"github.com/dlmsca/dlmsca/crl"
	"github.com/dlmsca/dlmsca/internal/der"
)

// The extensions of a CRL's entries (RFC 5280 5.3).
var (
	oidReasonCode, _        = cert.ParseOID("2.5.29.21")
	oidCertificateIssuer, _ = cert.ParseOID("2.5.29.29")
)

func extension(id cert.OID, critical bool, value []byte) crlEdit {
	return func(d *crl.Draft) {
		d.Extensions = append(d.Extensions, cert.Extension{ID: id, Critical: critical, Value: value})
	}
}

var indirectScope = extension(crl.OIDIssuingDistributionPoint(), true, der.Sequence(der.Element(der.Implicit(4), []byte{0xFF})))

func deltaOf(base byte) crlEdit {
	return extension(crl.OIDDeltaIndicator(), true, der.Element(asn1.INTEGER, []byte{base}))
}

func number(n int64) crlEdit { return func(d *crl.Draft) { d.Number = big.NewInt(n) } }

func during(from, to time.Duration) crlEdit {
	return func(d *crl.Draft) { d.ThisUpdate, d.NextUpdate = now.Add(from), now.Add(to) }
}

var stale = during(-2*day, -day)

// crlPoint hands a certificate's revocation to another signer.
func crlPoint(signer cert.GeneralName) edit {
	return with(cert.OIDCRLDistributionPoints(), false, der.Sequence(der.Sequence(der.Element(der.Explicit(2), signer.Marshal()))))
}

func signCRL(signer *testCA, tbs []byte) (*crl.List, error) {
	return crl.Assemble(tbs, signer.key.Suite().Algorithm(), must(signer.key.Sign(tbs)))
}

func TestEveryCertificateNeedsACRL(t *testing.T) {
	root := newRoot("Root")
	sub := root.ca("Sub")
	leaf, opts, rootCRL, subCRL := sub.leaf(), under(root, sub.cert), root.crl(), sub.crl()
	path := wantPath(t, withCRLs(opts, rootCRL, subCRL), leaf, sub.cert, root.cert)
	if want := [][]*crl.List{{subCRL}, {rootCRL}, nil}; !slices.EqualFunc(path.CRLs, want, slices.Equal) {
		t.Errorf("the path names the CRLs %v, want %v", path.CRLs, want)
	}
	wantInvalid(t, leaf, withCRLs(opts, rootCRL), chain.CRLMissing, leaf, `from "CN=Sub"`)
	wantInvalid(t, leaf, withCRLs(opts, subCRL), chain.CRLMissing, sub.cert, `from "CN=Root"`)
	opts.RequireCRLs = true
	wantInvalid(t, leaf, opts, chain.CRLMissing, sub.cert)

	list := sub.crl(revoking(leaf, cert.KeyCompromise))
	if e := wantInvalid(t, leaf, withCRLs(opts, rootCRL, list), chain.Revoked, leaf); e.CRL != list || e.Entry.Reason != cert.KeyCompromise || len(e.Path) != 3 {
		t.Errorf("the error lacks its CRL, entry or path: %+v", e)
	}
}

func TestWhichCRLsCount(t *testing.T) {
	root, impostor := newRoot("Root"), newRoot("Root")
	leaf := root.leaf()
	revoked, held, released := revoking(leaf, cert.KeyCompromise), revoking(leaf, cert.CertificateHold), revoking(leaf, cert.RemoveFromCRL)
	asRoot := func(d *crl.Draft) { d.AuthorityKeyID = root.keyID() }
	type lists = []*crl.List
	var archive lists
	for age := day; age <= 300*day; age += day {
		archive = append(archive, root.crl(during(-age-day, -age)))
	}
	for name, c := range map[string]struct {
		lists lists
		want  chain.Reason
		text  string
	}{
		"at both ends of its time":    {lists: lists{root.crl(during(0, 0))}},
		"no number or key identifier": {lists: lists{root.crl(func(d *crl.Draft) { d.Number, d.AuthorityKeyID = nil, nil })}},
		"stale":                       {lists{root.crl(during(-day, -time.Second))}, chain.CRLStale, "due at 2030-06-01T11:59:59Z"},
		"stale, with an entry":        {lists{root.crl(stale, revoked)}, chain.CRLStale, ""},
		"an archive":                  {archive, chain.CRLStale, "due at 2030-05-31"},
		"an archive and today's":      {lists: append(lists{root.crl()}, archive...)},
		"from the future":             {lists{root.crl(during(time.Second, day))}, chain.CRLNotYetValid, ""},
		"a later revocation":          {lists: lists{root.crl(), root.crl(during(day, 2*day), revoked)}},
		"no nextUpdate":               {lists{root.crl(func(d *crl.Draft) { d.NextUpdate = time.Time{} })}, chain.CRLUnusable, "no nextUpdate"},
		"two numbers":                 {lists{root.crl(extension(crl.OIDNumber(), false, []byte{2, 1, 1}))}, chain.CRLUnusable, "occurs twice"},
		"a malformed scope":           {lists{root.crl(extension(crl.OIDIssuingDistributionPoint(), true, yes))}, chain.CRLUnusable, "malformed"},

		"revoked since the older list": {lists{root.crl(), root.crl(revoked)}, chain.Revoked, "keyCompromise"},
		"a revocation is final":        {lists{root.crl(revoked), root.crl()}, chain.Revoked, "keyCompromise"},
		"put on hold":                  {lists{root.crl(), root.crl(held)}, chain.Revoked, "on hold"},
		"released":                     {lists: lists{root.crl(held), root.crl()}},
		"released by a forgery":        {lists{root.crl(held), impostor.crl(asRoot)}, chain.Revoked, "on hold"},
		"released by a stale list":     {lists{root.crl(held, during(-9*day, day)), root.crl(stale)}, chain.Revoked, "on hold"},

		"forged":                 {lists{impostor.crl(asRoot)}, chain.CRLSignature, "does not verify"},
		"forged and stale":       {lists{impostor.crl(asRoot, stale)}, chain.CRLSignature, ""},
		"a namesake's":           {lists{impostor.crl()}, chain.CRLSignature, "a key that none"},
		"a namesake's, and ours": {lists: lists{root.crl(), impostor.crl(revoked)}},

		"a delta revokes":           {lists{root.crl(number(1)), root.crl(number(2), deltaOf(1), revoked)}, chain.Revoked, "delta CRL number 2"},
		"the newest delta releases": {lists: lists{root.crl(number(1)), root.crl(number(2), deltaOf(1), held), root.crl(number(3), deltaOf(1), released)}},
		"a delta renews":            {lists: lists{root.crl(number(1), stale), root.crl(number(2), deltaOf(1))}},
		"an overtaken delta":        {lists: lists{root.crl(number(2), deltaOf(1), held), root.crl(number(3))}},
		"a stale delta":             {lists{root.crl(number(1)), root.crl(number(2), deltaOf(1), stale)}, chain.CRLStale, "delta CRL"},
		"a forged delta":            {lists{root.crl(number(1), held), impostor.crl(number(2), deltaOf(1), released, asRoot)}, chain.CRLSignature, "delta CRL"},
		"a delta of another scope":  {lists{root.crl(number(1), held), root.crl(number(2), deltaOf(1), released, indirectScope)}, chain.Revoked, "on hold"},
	} {
		t.Run(name, func(t *testing.T) {
			opts := withCRLs(under(root), c.lists...)
			if c.want == "" {
				wantPath(t, opts, leaf, root.cert)
				return
			}
			wantInvalid(t, leaf, opts, c.want, leaf, c.text)
			slices.Reverse(opts.CRLs)
			wantInvalid(t, leaf, opts, c.want, leaf, c.text)
		})
	}
}

func TestACRLSignerNeedsTheSameAnchor(t *testing.T) {
	root, other := newRoot("Root"), newRoot("Other")
	sub, signer := root.ca("Sub"), other.ca("Sub")
	leaf := sub.leaf()
	opts := withCRLs(under(root, sub.cert, signer.cert), root.crl(), other.crl(), signer.crl())
	opts.Anchors = append(opts.Anchors, other.cert)
	var cause *chain.Error
	if e := wantInvalid(t, leaf, opts, chain.CRLSigner, leaf); !errors.As(e.Err, &cause) || cause.Certificate != other.cert {
		t.Errorf("the cause is %v, want the other root", e.Err)
	}
	opts.Intermediates = append(opts.Intermediates, root.issue(signer))
	wantPath(t, opts, leaf, sub.cert, root.cert)
}

func TestAKeyCannotSignTheCRLThatClearsIt(t *testing.T) {
	root, stolen := newRoot("Root"), newRoot("Root")
	link := root.issue(stolen)
	wantInvalid(t, stolen.leaf(), withCRLs(under(root, link), stolen.crl()), chain.CRLSigner, link, "its own CRL")
	wantInvalid(t, link, withCRLs(under(root), root.crl(), stolen.crl(revoking(link, cert.KeyCompromise))), chain.Revoked, link)

	// Nor by way of a signer that it certified itself.
	sub := root.ca("Sub")
	puppet := sub.ca("Root")
	wantInvalid(t, sub.leaf(), withCRLs(under(root, sub.cert, puppet.cert), puppet.crl(), sub.crl()), chain.CRLSigner, sub.cert, "its own CRL")

	// Unless its issuer appointed it.
	appointed := root.ca("Signer", crlPoint(directory("Signer")))
	wantPath(t, withCRLs(under(root), appointed.crl(indirectScope)), appointed.cert, root.cert)
}

func TestSignersOfSigners(t *testing.T) {
	for depth, want := range map[int]bool{4: true, 5: false} {
		root := newRoot("Root")
		opts := withCRLs(under(root), root.crl(during(-3*day, -2*day))) // stale, so that only the signers can answer
		last := root.ca("Signer 1", crlPoint(directory("Signer 1")))
		for i := 2; ; i++ {
			opts.Intermediates, opts.CRLs = append(opts.Intermediates, last.cert), append(opts.CRLs, last.crl(indirectScope))
			if last = root.ca(fmt.Sprint("Signer ", i), crlPoint(directory(fmt.Sprint("Signer ", i-1)))); i > depth {
				break
			}
		}
		if want {
			wantPath(t, opts, last.cert, root.cert)
		} else {
			wantInvalid(t, last.cert, opts, chain.LimitExceeded, last.cert, "more than 4 deep")
		}
	}
}

// Forgeries must not use up the budget and so push a revocation out of sight.
func TestALimitNeverMeansValid(t *testing.T) {
	root, impostor := newRoot("Root"), newRoot("Root")
	leaf := root.leaf()
	opts := withCRLs(under(root), root.crl(revoking(leaf, cert.KeyCompromise)))
	for range 100 {
		opts.CRLs = append(opts.CRLs, impostor.crl(revoking(leaf, cert.KeyCompromise)))
	}
	opts.CRLs = append(opts.CRLs, root.crl())
	wantInvalid(t, leaf, opts, chain.LimitExceeded, leaf, "100 signature checks")
}

func TestDistributionPointNames(t *testing.T) {
	root := newRoot("Root")
	point := func(name cert.GeneralName) []byte {
		return der.Sequence(der.Element(der.Explicit(0), der.Element(der.Explicit(0), name.Marshal())))
	}
	for _, c := range []struct {
		inCertificate, inCRL cert.GeneralName
		match                bool
	}{
		{uri("HTTP://CA.example/a.crl"), uri("http://ca.example/a.crl"), true},
		{uri("http://ca.example/A.crl"), uri("http://ca.example/a.crl"), false},
		{dns("CA.example"), dns("ca.example"), true},
		{email("crl@CA.example"), email("crl@ca.example"), true},
		{email("CRL@ca.example"), email("crl@ca.example"), false},
		{dns("ca.example"), uri("ca.example"), false},
		{dns("ca.example"), directory("root"), true}, // the issuer's own name serves all its certificates
	} {
		leaf := root.leaf(with(cert.OIDCRLDistributionPoints(), false, der.Sequence(point(c.inCertificate))))
		opts := withCRLs(under(root), root.crl(extension(crl.OIDIssuingDistributionPoint(), true, point(c.inCRL))))
		if c.match {
			wantPath(t, opts, leaf, root.cert)
		} else {
			wantInvalid(t, leaf, opts, chain.CRLScope, leaf, "another distribution point")
		}
	}
}

func TestUnusableCRLs(t *testing.T) {
	root := newRoot("Root")
	leaf := root.leaf()
	version := func(v byte) []byte {
		return bytes.Replace(root.crl().RawTBS(), []byte{2, 1, 1}, []byte{2, 1, v - 1}, 1)
	}
	entry := func(e cert.Extension) []byte {
		from, to := der.AppendTime(nil, now), der.AppendTime(nil, now.Add(day))
		return der.Sequence([]byte{2, 1, 1}, root.key.Suite().Algorithm().Marshal(), root.name.Raw(), from, to,
			der.Sequence(der.Sequence([]byte{2, 1, 0}, from, cert.Extensions{e}.Marshal())))
	}
	for want, tbs := range map[string][]byte{
		"unknown version 3":               version(3),
		"is of version 1":                 version(1),
		"critical cRLNumber":              root.crl(extension(crl.OIDNumber(), true, []byte{2, 1, 1})).RawTBS(),
		"malformed or repeated extension": entry(cert.Extension{ID: oidReasonCode}),
		"not an indirect CRL":             entry(cert.Extension{ID: oidCertificateIssuer, Value: der.Sequence(directory("Other").Marshal())}),
	} {
		wantInvalid(t, leaf, withCRLs(under(root), must(signCRL(root, tbs))), chain.CRLUnusable, leaf, want)
	}
}
