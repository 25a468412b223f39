package simulator

import (
	"bytes"
	"errors"
	"os"
	"testing"
	"time"

	"github.com/dlmsca/dlmsca/ca"
	"github.com/dlmsca/dlmsca/cert"
	"github.com/dlmsca/dlmsca/dlms"
	"github.com/dlmsca/dlmsca/internal/test/catest"
	"github.com/dlmsca/dlmsca/internal/test/testenv"
	"github.com/dlmsca/dlmsca/keys"
)

func TestImportRules(t *testing.T) {
	r, ctx := newFixture(t, dlms.Suite2, ""), t.Context()
	futureDir := catest.Init(t, keys.P384)
	future := catest.Open(t, futureDir, ca.Options{Now: func() time.Time { return time.Now().AddDate(1, 0, 0) }})
	futureChain := must(future.Chain(ctx, ""))
	r.config.Anchors = append(r.config.Anchors, futureChain[0]) // a Sub-CA may be an anchor
	c := r.start().dial()
	_, err := c.CertificateRequest(ctx, dlms.SigningKey)
	r.refused(err, "object-unavailable", "no datasign key pair")

	own := r.certificateFor(c, dlms.SigningKey)
	r.refused(c.ImportCertificate(ctx, own), "other-reason", "Sub-CA")
	r.ok(c.ImportCertificate(ctx, r.chain[0]))

	forged := bytes.Clone(own.Raw())
	forged[len(forged)-1] ^= 1
	stranger := catest.Key(t, keys.P384)
	for reason, certificate := range map[string]*cert.Certificate{
		"signature":                         must(cert.Parse(forged)),
		"not for the meter's datasign key":  r.issue(stranger, meterNumber, "meter-datasign"),
		"not valid":                         catest.Issue(t, future, catest.Request(t, stranger, clientNumber, "client-datasign")).Certificate,
		"a trust anchor cannot be imported": futureChain[1],
	} {
		r.refused(c.ImportCertificate(ctx, certificate), "the meter answered", reason)
	}
	_, err = c.Action(ctx, dlms.Member{Class: 64, Object: r.config.Model.SecuritySetup, Index: 6}, []byte{9, 1, 0x30})
	r.refused(err, "type-unmatched", "index 6")
	if n := len(r.meter.Certificates()); n != 1 {
		t.Errorf("the meter holds %d certificates, not the Sub-CA alone", n)
	}
}

func TestKeyPairsAndRemoval(t *testing.T) {
	r, ctx := newFixture(t, dlms.Suite1, "").start(), t.Context()
	r.personalise()
	bySignature := r.client
	bySignature.Model.Mechanism = new(dlms.HLSECDSA)
	signIn := func() error {
		c, err := dlms.Dial(ctx, bySignature)
		if err == nil {
			err = c.Close()
		}
		return err
	}

	c := r.dial()
	next := r.certificateFor(c, dlms.SigningKey)
	r.ok(signIn()) // the new pair is not in effect yet
	r.ok(r.dial().ImportCertificate(ctx, next))
	if err := signIn(); !errors.Is(err, dlms.ErrVerify) {
		t.Errorf("the old key still signs: %v", err)
	}
	bySignature.Certificates = append(bySignature.Certificates, next)
	r.ok(signIn())

	c = r.dial()
	list := must(c.Certificates(ctx))
	if len(list) != 5 || !list[0].Is(r.chain[1]) || !list[4].Is(next) {
		t.Fatalf("the list: %+v", list)
	}
	if anchor := must(c.ExportCertificate(ctx, list[0].ID())); !bytes.Equal(anchor.Raw(), r.chain[1].Raw()) {
		t.Error("the anchor came back changed")
	}
	r.refused(c.RemoveCertificate(ctx, list[0]), "denied", "a trust anchor cannot be removed")
	r.ok(c.RemoveCertificate(ctx, list[4]))
	r.refused(c.RemoveCertificate(ctx, list[4]), "object-unavailable", "no such certificate")
	r.refused(c.ImportCertificate(ctx, next), "other-reason", "not for the meter's datasign key") // the key is destroyed
	r.refused(signIn(), "mechanism not recognised", "signing key")
}

func TestSymmetricSuitesHaveNoKeyPairs(t *testing.T) {
	r := newFixture(t, dlms.Suite8, "").start()
	r.refused(r.dial().GenerateKeyPair(t.Context(), dlms.SigningKey), "object-unavailable", "suite 8")
}

func TestStateSurvivesARestart(t *testing.T) {
	r, ctx := newFixture(t, dlms.Suite9, ""), t.Context()
	r.config.State = t.TempDir()
	r.start().personalise()
	c := r.dial()
	waiting := r.certificateFor(c, dlms.TLSKey)
	r.ok(c.TransferKey(ctx, dlms.GUEK, nil, func(key []byte) error { r.client.Secrets.GUEK = key; return nil }))
	r.ok(c.Close())
	r.ok(r.meter.Close())
	before := r.meter.state.plainState

	if r.start(); r.meter.state.Floor != before.Floor || before.Floor == 0 || r.meter.state.KEKFloors[clientTitle] == 0 {
		t.Errorf("the counters were %+v, and are %+v", before, r.meter.state.plainState)
	}
	r.client.Model.Mechanism = new(dlms.HLSGOST)
	c = r.dial() // which refuses a meter whose own counter has restarted
	r.ok(c.TryAgreedKey(ctx))
	r.ok(c.ImportCertificate(ctx, waiting))

	r.config.Model.Suite = dlms.Suite8
	_, err := Start("tcp://127.0.0.1:0", r.config)
	testenv.WantError(t, err, "a meter of suite 9, not 8")
	r.ok(os.WriteFile(r.meter.statePath(), nil, 0o600))
	_, err = Start("tcp://127.0.0.1:0", r.config)
	testenv.WantError(t, err, r.meter.statePath(), "damaged")
}
