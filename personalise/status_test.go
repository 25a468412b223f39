package personalise

import (
	"bytes"
	"context"
	"errors"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/dlmsca/dlmsca/ca"
	"github.com/dlmsca/dlmsca/cert"
	"github.com/dlmsca/dlmsca/crl"
	"github.com/dlmsca/dlmsca/dlms"
	"github.com/dlmsca/dlmsca/dlms/simulator"
	"github.com/dlmsca/dlmsca/internal/test/catest"
	"github.com/dlmsca/dlmsca/internal/test/testenv"
	"github.com/dlmsca/dlmsca/keys"
)

func clientCertificate(t *testing.T, pki *ca.PKI, holder int) *cert.Certificate {
	return catest.Issue(t, pki, catest.Request(t, catest.Key(t, keys.P256), holder, "client-datasign")).Certificate
}

func (r *fixture) revoke(c *cert.Certificate, reason cert.Reason) *cert.Certificate {
	must(r.pki.Revoke(r.Context(), []ca.Selector{{Certificate: c}}, ca.RevokeOptions{Reason: reason}))
	return c
}

// clientCertificateAt is from another PKI, whose clock is years off.
func clientCertificateAt(t *testing.T, years int) *cert.Certificate {
	now := func() time.Time { return time.Now().AddDate(years, 0, 0) }
	dir := t.TempDir()
	must(ca.Init(t.Context(), dir, ca.InitOptions{Name: "Other", Suite: keys.P256, Key: ca.KeyOptions{NoPassphrase: true}, Now: now}))
	return clientCertificate(t, catest.Open(t, dir, ca.Options{Now: now}), 9)
}

func TestBadClientCertificatesAreNeverLoaded(t *testing.T) {
	t.Parallel()
	r := newFixture(t, keys.P256)
	altered := func(c *cert.Certificate) *cert.Certificate {
		der := bytes.Clone(c.Raw())
		der[len(der)-1] ^= 1
		return must(cert.Parse(der))
	}
	other := newFixture(t, keys.P256)
	for want, given := range map[string][]*cert.Certificate{
		"it is revoked (keyCompromise)": {r.revoke(clientCertificate(t, r.pki, 2), cert.KeyCompromise)},
		"it is on-hold":                 {r.revoke(clientCertificate(t, r.pki, 3), cert.CertificateHold)},
		"it differs from the":           {altered(clientCertificate(t, r.pki, 4))},
		"its signature is not that of":  {altered(other.client.Certificates[0]), other.chain[0]},
		"it expired on":                 {clientCertificateAt(t, -4)},
		"it is not valid before":        {clientCertificateAt(t, 1)},
	} {
		_, err := NewStation(t.Context(), r.pki, Options{ClientCertificates: given})
		wantRefusal(t, err, "load a valid one", "must not be loaded into a meter: "+want)
	}

	warnings := must(Trust{Records: r.pki}.CheckImport(t.Context(), slices.Concat(r.client.Certificates, other.client.Certificates)))
	if len(warnings) != 1 || !strings.Contains(warnings[0], "this PKI has no record of it") {
		t.Errorf("warnings: %q", warnings)
	}
}

// unreadableCA is the online CA, to an account without the read permission.
type unreadableCA struct{ *ca.PKI }

func (unreadableCA) Find(context.Context, ca.Selector) ([]ca.Record, error) {
	return nil, &ca.Refusal{Cause: ca.Forbidden, Err: errors.New("not allowed")}
}

func TestStationThatCannotReadRecords(t *testing.T) {
	t.Parallel()
	r := newFixture(t, keys.P256)
	d := r.meter(wrapper, nil)
	result := must(must(NewStation(t.Context(), unreadableCA{r.pki}, Options{ClientCertificates: r.client.Certificates})).Personalise(t.Context(), d.Config))
	if len(result.Warnings) != 1 || !strings.Contains(result.Warnings[0], "not checked for revocation") {
		t.Errorf("warnings: %q", result.Warnings)
	}
	_, err := must(NewStation(t.Context(), unreadableCA{r.pki}, Options{DryRun: true, Replace: true})).Personalise(t.Context(), d.Config)
	testenv.WantError(t, err, "a dry run cannot read the CA's records")
}

func TestRevokedSubCAIsNeverLoaded(t *testing.T) {
	t.Parallel()
	r := newFixture(t, keys.P256)
	d := r.meter(wrapper, nil)
	r.revoke(r.chain[0], cert.CACompromise)
	_, err := r.personalise(d.Config, Options{CA: "sub"})
	wantRefusal(t, err, "--ca", "import the Sub-CA", "is revoked (cACompromise)")
	if len(d.Meter.Certificates()) > 0 {
		t.Error("the meter holds it")
	}
}

func TestCheckNamesARevokedClient(t *testing.T) {
	t.Parallel()
	r := newFixture(t, keys.P256)
	d := r.meter(wrapper, nil)
	headEnd := clientCertificate(t, r.pki, 2)
	must(r.personalise(d.Config, Options{ClientCertificates: []*cert.Certificate{headEnd}}))
	r.checkPersonalised(d, 2)
	r.revoke(headEnd, cert.KeyCompromise)
	lists := []*crl.List{must(r.pki.SignCRL(t.Context(), ca.CRLOptions{})).List, must(r.pki.SignCRL(t.Context(), ca.CRLOptions{CA: "root"})).List}
	for _, trust := range []Trust{{Records: r.pki}, {Anchors: r.chain[1:], CRLs: lists}} {
		proof, err := Check(t.Context(), d.Config, trust)
		wantRefusal(t, err, "meter remove", "holds revoked or invalid certificates", headEnd.Serial().String())
		if !proof.AgreedKey || len(proof.Untrusted) != 1 || !strings.Contains(proof.Untrusted[0].Problem, "keyCompromise") {
			t.Errorf("%+v", proof)
		}
	}
}

func TestCheckOfAMeterWithoutCiphering(t *testing.T) {
	t.Parallel()
	r := newFixture(t, keys.P256)
	r.client.Model.Protection = 0
	d := r.meter(wrapper, nil)
	must(r.personalise(d.Config, Options{}))
	r.checkPersonalised(d, 2)

	client := must(dlms.Dial(t.Context(), d.Config))
	defer client.Close()
	testenv.WantError(t, client.TryAgreedKey(t.Context()), "only in a ciphered application context")
}

func TestSuite1MeterUnderAP384CA(t *testing.T) {
	t.Parallel()
	r := newFixture(t, keys.P384)
	suite1 := newFixture(t, keys.P256)
	d := suite1.meter(wrapper, func(c *simulator.Config) { c.Anchors = r.chain[1:] })
	result, err := r.personalise(d.Config, Options{})
	wantRefusal(t, err, "P-256", "import the Sub-CA")
	if len(result.Warnings) != 1 || !strings.Contains(result.Warnings[0], "Table 33") {
		t.Errorf("warnings: %q", result.Warnings)
	}
}
