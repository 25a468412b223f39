package chain_test

import (
	"bytes"
	"errors"
	"fmt"
	"testing"
	"time"

	"github.com/dlmsca/dlmsca/cert"
	"github.com/dlmsca/dlmsca/chain"
	"github.com/dlmsca/dlmsca/internal/test/testenv"
	"github.com/dlmsca/dlmsca/keys"
)

func TestEverySuite(t *testing.T) {
	for _, suite := range []keys.Suite{keys.P256, keys.P384, keys.GOST} {
		root := &testCA{name: named("Root"), key: must(keys.Generate(suite))}
		root.cert = root.issue(root)
		sub := &testCA{name: named("Sub"), key: must(keys.Generate(suite))}
		sub.cert = root.issue(sub)
		leaf := sub.leaf(func(d *cert.Draft) { d.NotAfter = cert.Indefinite() })
		opts := under(root, sub.cert)
		if path := wantPath(t, opts, leaf, sub.cert, root.cert); path.CRLs != nil {
			t.Error("revocation is said to be checked without CRLs")
		}
		wantPath(t, withCRLs(opts, root.crl(), sub.crl()), leaf, sub.cert, root.cert)
		wantInvalid(t, leaf, withCRLs(opts, root.crl(), sub.crl(revoking(leaf, cert.Superseded))), chain.Revoked, leaf, "superseded")
		forged := must(cert.Parse(bytes.Replace(leaf.Raw(), []byte("BC614E"), []byte("BC614F"), 1)))
		if e := wantInvalid(t, forged, opts, chain.BadSignature, forged); !errors.Is(&e, keys.ErrSignature) {
			t.Errorf("%v does not wrap keys.ErrSignature", &e)
		}
	}
}

func TestBadOptions(t *testing.T) {
	root := newRoot("Root")
	_, err := chain.Verify(root.cert, chain.Options{})
	testenv.WantError(t, err, "at least one trust anchor")
	_, err = chain.Verify(nil, under(root))
	testenv.WantError(t, err, "is nil")
	_, err = chain.Verify(root.cert, under(root, nil))
	testenv.WantError(t, err, "is nil")
}

func TestAnchors(t *testing.T) {
	root, other := newRoot("Root"), newRoot("Other")
	sub := root.ca("Sub")
	leaf := sub.leaf()
	several := chain.Options{Anchors: certs(other.cert, root.cert), Intermediates: certs(sub.cert, root.cert, leaf), Time: now}
	wantPath(t, several, leaf, sub.cert, root.cert)
	wantPath(t, several, root.cert)
	wantPath(t, under(sub), leaf, sub.cert)
	wantPath(t, under(sub), sub.cert)
	wantPath(t, withCRLs(under(sub), sub.crl()), leaf, sub.cert)

	wantInvalid(t, leaf, under(root), chain.UnknownIssuer, leaf, `"CN=Sub"`)
	wantInvalid(t, leaf, under(other, sub.cert), chain.UnknownIssuer, sub.cert, `"CN=Root"`)
	wantInvalid(t, leaf, under(other, sub.cert, root.cert), chain.UntrustedRoot, root.cert)
	wantInvalid(t, root.cert, under(other), chain.UntrustedRoot, root.cert)
	wantInvalid(t, leaf, under(newRoot("Root"), sub.cert), chain.UnknownIssuer, sub.cert, "have other keys")

	// An end entity is no anchor, not even for itself.
	wantInvalid(t, leaf, chain.Options{Anchors: certs(leaf), Time: now}, chain.UnknownIssuer, leaf)
	wantPath(t, chain.Options{Anchors: certs(leaf, sub.cert), Time: now}, leaf, sub.cert)
	lone := newRoot("Lone", without(cert.OIDBasicConstraints()))
	wantInvalid(t, lone.cert, under(lone), chain.NotCA, lone.cert)

	damaged := must(cert.Assemble(root.cert.RawTBS(), root.cert.Algorithm(), other.cert.Signature()))
	wantInvalid(t, damaged, chain.Options{Anchors: certs(damaged), Time: now}, chain.BadSignature, damaged, "its own signature")
}

func TestValidityIncludesItsLastSecond(t *testing.T) {
	root := newRoot("Root")
	leaf := root.leaf(func(d *cert.Draft) { d.NotBefore, d.NotAfter = now, now })
	opts := under(root)
	opts.Time = now.Add(999 * time.Millisecond)
	wantPath(t, opts, leaf, root.cert)
	opts.Time = now.Add(time.Second)
	wantInvalid(t, leaf, opts, chain.Expired, leaf, "2030-06-01T12:00:00Z")
	opts.Time = now.Add(-time.Nanosecond)
	wantInvalid(t, leaf, opts, chain.NotYetValid, leaf)
}

func TestTwoCAsOfOneName(t *testing.T) {
	root := newRoot("Root")
	for _, edits := range [][]edit{nil, {noKeyIDs}} {
		a, b := root.ca("Sub", edits...), root.ca("Sub", edits...)
		wantPath(t, under(root, a.cert, b.cert), a.leaf(edits...), a.cert, root.cert)
		wantPath(t, under(root, a.cert, b.cert), b.leaf(edits...), b.cert, root.cert)
		// The report is about the true issuer, not about its namesake's key.
		stray := newRoot("Elsewhere").ca("Sub", edits...)
		wantInvalid(t, stray.leaf(edits...), under(root, a.cert, stray.cert), chain.UnknownIssuer, stray.cert)
	}
}

func TestKeyIdentifiersAreOnlyHints(t *testing.T) {
	root := newRoot("Root", with(cert.OIDSubjectKeyID(), false, []byte{4, 1, 7}))
	wantPath(t, under(root), root.leaf(), root.cert)
}

func TestBacktracking(t *testing.T) {
	root, partner := newRoot("Root"), newRoot("Partner")
	sub := partner.ca("Sub")
	leaf := sub.leaf()
	longer := func(d *cert.Draft) { d.NotAfter = now.Add(999 * day) } // and so tried first
	cross, lapsed, narrow, withdrawn := root.issue(partner), root.issue(partner, expired), root.issue(partner, longer, pathLen(0)), root.issue(partner, longer)
	deadEnd := newRoot("Stranger").issue(partner, longer)
	lists := func(opts chain.Options, edits ...crlEdit) chain.Options {
		return withCRLs(opts, root.crl(revoking(withdrawn, cert.Superseded)), partner.crl(), sub.crl(edits...))
	}
	all := under(root, sub.cert, partner.cert, deadEnd, lapsed, narrow, withdrawn, cross)
	wantPath(t, lists(all), leaf, sub.cert, cross, root.cert)

	// The attempt that came furthest makes the report.
	wantInvalid(t, leaf, under(root, sub.cert, partner.cert, deadEnd, lapsed), chain.Expired, lapsed)
	wantInvalid(t, leaf, lists(under(root, sub.cert, narrow, withdrawn)), chain.Revoked, withdrawn)
	wantInvalid(t, leaf, lists(under(root, sub.cert, lapsed, narrow, cross), revoking(leaf, cert.KeyCompromise)), chain.Revoked, leaf)

	errFussy := errors.New("not that one")
	all.Accept = func(p *chain.Path) error {
		if p.Certificates[2] != cross {
			return errFussy
		}
		return nil
	}
	wantPath(t, all, leaf, sub.cert, cross, root.cert)
	all.Intermediates = certs(sub.cert, narrow, withdrawn)
	if e := wantInvalid(t, leaf, all, chain.Rejected, leaf); !errors.Is(&e, errFussy) {
		t.Errorf("%v does not wrap Accept's error", &e)
	}
}

func TestRenewedAnchor(t *testing.T) {
	root := newRoot("Root", expired)
	renewed := root.issue(root)
	opts := chain.Options{Anchors: certs(root.cert, renewed), Time: now}
	wantPath(t, withCRLs(opts, root.crl()), root.leaf(), renewed)
	// Only a trusted copy extends the trust.
	wantInvalid(t, root.leaf(), under(root, renewed), chain.Expired, root.cert)
}

func TestRollover(t *testing.T) {
	for _, successor := range []string{"Root 2", "Root"} {
		t.Run(successor, func(t *testing.T) {
			oldRoot, newRoot := newRoot("Root"), newRoot(successor)
			forward, back := oldRoot.issue(newRoot), newRoot.issue(oldRoot)
			oldSub, newSub := oldRoot.ca("Sub"), newRoot.ca("Sub 2")
			oldLeaf, newLeaf := oldSub.leaf(), newSub.leaf()
			from := func(anchor *testCA, oldRootEdits, oldSubEdits []crlEdit) chain.Options {
				opts := under(anchor, oldRoot.cert, newRoot.cert, forward, back, oldSub.cert, newSub.cert)
				return withCRLs(opts, oldRoot.crl(oldRootEdits...), newRoot.crl(), oldSub.crl(oldSubEdits...), newSub.crl())
			}
			wantPath(t, from(oldRoot, nil, nil), oldLeaf, oldSub.cert, oldRoot.cert)
			wantPath(t, from(oldRoot, nil, nil), newLeaf, newSub.cert, forward, oldRoot.cert)
			wantPath(t, from(newRoot, nil, nil), oldLeaf, oldSub.cert, back, newRoot.cert)
			wantPath(t, from(newRoot, nil, nil), newLeaf, newSub.cert, newRoot.cert)
			wantPath(t, from(oldRoot, nil, nil), forward, oldRoot.cert)
			wantPath(t, from(oldRoot, nil, nil), back, forward, oldRoot.cert)
			wantPath(t, from(oldRoot, nil, nil), newRoot.cert, forward, oldRoot.cert)

			for _, anchor := range []*testCA{oldRoot, newRoot} {
				wantInvalid(t, oldLeaf, from(anchor, nil, []crlEdit{revoking(oldLeaf, cert.KeyCompromise)}), chain.Revoked, oldLeaf)
				// Under one name, the new key's later and empty list must not hide this.
				wantInvalid(t, oldLeaf, from(anchor, []crlEdit{revoking(oldSub.cert, cert.CACompromise)}, nil), chain.Revoked, oldSub.cert)
			}
			wantInvalid(t, newLeaf, from(oldRoot, []crlEdit{revoking(forward, cert.CACompromise)}, nil), chain.Revoked, forward)
		})
	}
}

func TestLoops(t *testing.T) {
	a, b := newTestCA("A"), newTestCA("B")
	aByB, bByA := b.issue(a), a.issue(b)
	wantInvalid(t, a.leaf(), under(newRoot("Root"), aByB, bByA), chain.Loop, bByA)
	wantInvalid(t, aByB, under(newRoot("Root"), aByB, bByA), chain.Loop, bByA)
}

func TestLongestPath(t *testing.T) {
	root := newRoot("Root")
	ca, path := root, certs(root.cert)
	for i := range 9 {
		ca = ca.ca(fmt.Sprint("CA ", i))
		path = append(certs(ca.cert), path...)
	}
	wantPath(t, under(root, path...), path...)
	wantInvalid(t, ca.leaf(), under(root, path...), chain.TooLong, path[8], "more than 10 certificates")
}

func TestManyCAsOfOneName(t *testing.T) {
	root := newRoot("Root")
	var namesakes []*cert.Certificate
	for range 150 {
		namesakes = append(namesakes, root.ca("Sub").cert)
	}
	sub := root.ca("Sub")
	opts := under(root, append(namesakes, sub.cert)...)
	wantPath(t, opts, sub.leaf(), sub.cert, root.cert)
	lapsed := sub.leaf(expired)
	wantInvalid(t, lapsed, opts, chain.Expired, lapsed)
	unhinted := sub.leaf(noKeyIDs)
	wantInvalid(t, unhinted, opts, chain.LimitExceeded, unhinted, "more than 100 signature checks")
}

// Eight levels of eight certificates for one key each make 16 million paths out
// of 65 signatures.
func TestPathsThatMultiply(t *testing.T) {
	root := newRoot("Root")
	issuer, bundle := root, certs()
	for level := range 8 {
		ca := newTestCA(fmt.Sprint("CA ", level))
		for range 8 {
			bundle = append(bundle, issuer.issue(ca))
		}
		issuer = ca
	}
	if _, err := chain.Verify(issuer.leaf(), under(root, bundle...)); err != nil {
		t.Error(err)
	}
	leaf := issuer.leaf(expired)
	wantInvalid(t, leaf, under(root, bundle...), chain.LimitExceeded, leaf, "2000000 steps")

	calls, opts := 0, under(root, bundle...)
	opts.Accept = func(*chain.Path) error { calls++; return errors.New("no") }
	leaf = issuer.leaf()
	if wantInvalid(t, leaf, opts, chain.LimitExceeded, leaf); calls > 100 {
		t.Errorf("Accept was asked %d times", calls)
	}
}

func TestOversizedBundles(t *testing.T) {
	root := newRoot("Root")
	leaf := root.leaf()
	bundle := func(c *cert.Certificate, n int) (list []*cert.Certificate) {
		for range n {
			list = append(list, c)
		}
		return list
	}
	wantPath(t, under(root, bundle(root.cert, 9999)...), leaf, root.cert)
	wantInvalid(t, leaf, under(root, bundle(root.cert, 10000)...), chain.LimitExceeded, leaf, "10001 certificates")
	large := root.leaf(with(oid("1.2.3"), false, make([]byte, 60000)))
	wantInvalid(t, leaf, under(root, bundle(large, 300)...), chain.LimitExceeded, leaf, "16 MiB")
}
