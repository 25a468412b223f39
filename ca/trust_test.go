package ca_test

import (
	"slices"
	"testing"
	"time"

	"github.com/dlmsca/dlmsca/ca"
	"github.com/dlmsca/dlmsca/cert"
	"github.com/dlmsca/dlmsca/crl"
	"github.com/dlmsca/dlmsca/internal/test/catest"
	"github.com/dlmsca/dlmsca/internal/test/testenv"
	"github.com/dlmsca/dlmsca/keys"
)

// A manufacturer is another company's PKI, with certificates for the meters 1 and 2.
type manufacturer struct {
	*ca.PKI
	cas, meters []*cert.Certificate
}

func newManufacturer(t *testing.T) *manufacturer {
	t.Helper()
	m := &manufacturer{PKI: catest.New(t, keys.P256)}
	var err error
	m.cas, err = m.Chain(t.Context(), "sub")
	if err != nil {
		t.Fatal(err)
	}
	for n := 1; n <= 2; n++ {
		m.meters = append(m.meters, catest.Issue(t, m.PKI, catest.Request(t, catest.Key(t, keys.P256), n, "meter-datasign")).Certificate)
	}
	return m
}

func (m *manufacturer) options() ca.ExternalOptions {
	return ca.ExternalOptions{Certificates: slices.Values(m.meters), CAs: m.cas, Name: "acme", Lot: "lot 7"}
}

func recordExternal(t *testing.T, pki *ca.PKI, o ca.ExternalOptions) *ca.ExternalImport {
	t.Helper()
	checked, err := pki.CheckExternal(t.Context(), o)
	if err == nil {
		err = checked.Save(t.Context())
	}
	if err != nil {
		t.Fatal(err)
	}
	return checked
}

func TestAnotherCompanysCertificatesStayApartFromOurs(t *testing.T) {
	ctx := t.Context()
	acme := newManufacturer(t)
	pki := catest.New(t, keys.P256)
	if _, err := pki.CheckExternal(ctx, acme.options()); err != nil {
		t.Fatal(err)
	}
	if cas, _ := pki.CAs(ctx); len(cas) != 2 {
		t.Fatalf("a check left %d CAs", len(cas))
	}
	first := recordExternal(t, pki, acme.options())
	second := recordExternal(t, pki, acme.options())
	if first.New != 2 || second.New != 0 || second.Known != 2 {
		t.Errorf("new: %d, then %d with %d known", first.New, second.New, second.Known)
	}
	cas, _ := pki.CAs(ctx)
	for _, info := range cas {
		if want := info.Name == "acme" || info.Name == "acme-sub"; info.Foreign != want {
			t.Errorf("CA %s: foreign is %v", info.Name, info.Foreign)
		}
	}

	request := catest.Request(t, catest.Key(t, keys.P256), 1, "meter-datasign")
	if issued := catest.Issue(t, pki, request); len(issued.Replaced) != 0 {
		t.Errorf("our certificate replaced %v", issued.Replaced)
	}
	found, err := pki.Find(ctx, ca.Selector{Certificate: acme.meters[0]})
	if err != nil || found[0].CA != "acme-sub" || found[0].Lot != "lot 7" || found[0].Status != ca.Valid {
		t.Fatalf("%+v, %v", found, err)
	}
	for renewal, err := range pki.RenewDue(ctx, ca.Query{CA: "acme-sub", ExpiresBefore: cert.Indefinite().Add(time.Hour)}, ca.RenewOptions{}) {
		t.Errorf("a renewal was tried: %+v, %v", renewal, err)
	}
	changes, err := pki.Revoke(ctx, []ca.Selector{{Certificate: acme.meters[1]}}, ca.RevokeOptions{})
	if err != nil || len(changes[0].Warnings) != 1 {
		t.Errorf("revoking gave no warning that the CRL is another company's: %+v, %v", changes, err)
	}
}

func TestExternalCertificatesAreRefused(t *testing.T) {
	ctx := t.Context()
	acme := newManufacturer(t)
	rival := newManufacturer(t)
	pki := catest.New(t, keys.P256)
	if _, err := pki.Trust(ctx, "acme", acme.cas); err != nil {
		t.Fatal(err)
	}
	if _, err := acme.Revoke(ctx, []ca.Selector{{Certificate: acme.meters[1]}}, ca.RevokeOptions{}); err != nil {
		t.Fatal(err)
	}
	signed, err := acme.SignCRL(ctx, ca.CRLOptions{})
	if err == nil {
		_, err = pki.Import(ctx, "acme", ca.ImportOptions{CRLs: []*crl.List{signed.List}})
	}
	if err != nil {
		t.Fatal(err)
	}
	_, err = pki.CheckExternal(ctx, acme.options())
	testenv.WantError(t, err, "4D4D4D0000000002", `on the CRL of CA "acme-sub"`)

	revoked := acme.meters[1]
	acme.meters = acme.meters[:1]
	o := acme.options()
	o.Signer = revoked
	_, err = pki.CheckExternal(ctx, o)
	testenv.WantError(t, err, "on the CRL")
	recordExternal(t, pki, acme.options())

	_, err = pki.CheckExternal(ctx, rival.options())
	testenv.WantError(t, err, "4D4D4D0000000001 is another manufacturer's meter")
	o = acme.options()
	o.Certificates = slices.Values(rival.meters)
	_, err = pki.CheckExternal(ctx, o)
	testenv.WantError(t, err, "not signed by a CA")

	own, _ := pki.Chain(ctx, "sub")
	for _, c := range []struct {
		name  string
		given []*cert.Certificate
		want  string
	}{
		{"acme", rival.cas, `there is a CA "acme" already`},
		{"other", acme.cas, `on record as CA "acme"`},
		{"other", own, "this PKI's own CA"},
		{"other", rival.meters, "not a CA's"},
		{"other", rival.cas[:1], "refused"},
		{"other", slices.Concat(rival.cas, newManufacturer(t).cas), "two roots"},
	} {
		_, err := pki.Trust(ctx, c.name, c.given)
		testenv.WantError(t, err, c.want)
	}
	if cas, _ := pki.CAs(ctx); len(cas) != 4 {
		t.Errorf("the refusals left %d CAs", len(cas))
	}
}
