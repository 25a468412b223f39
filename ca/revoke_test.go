package ca_test

import (
	"fmt"
	"math/big"
	"testing"
	"time"

	"github.com/dlmsca/dlmsca/ca"
	"github.com/dlmsca/dlmsca/cert"
	"github.com/dlmsca/dlmsca/internal/test/catest"
	"github.com/dlmsca/dlmsca/keys"
)

func TestOneUnknownSerialRefusesAll(t *testing.T) {
	pki := catest.New(t, keys.P256)
	ours := catest.Issue(t, pki, meter(t, 1))
	_, err := pki.Revoke(t.Context(), []ca.Selector{{Serial: ours.Serial}, {Serial: cert.SerialFromBytes([]byte{1})}}, ca.RevokeOptions{})
	wantRefusal(t, err, ca.NotFound, "serial 01")

	// A stranger's certificate that copies the serial is not ours.
	tbs, _ := cert.Draft{Serial: ours.Serial, Algorithm: keys.P256.Algorithm(), PublicKey: ours.Certificate.RawPublicKey()}.Marshal()
	stranger, _ := cert.Assemble(tbs, keys.P256.Algorithm(), nil)
	_, err = pki.Revoke(t.Context(), []ca.Selector{{Certificate: stranger}}, ca.RevokeOptions{})
	wantRefusal(t, err, ca.NotFound, "no such certificate")
	wantStatuses(t, pki, "[valid]")
}

func TestHoldReleaseAndFinalRevocation(t *testing.T) {
	dir := catest.Init(t, keys.P256)
	pki := catest.Open(t, dir, ca.Options{})
	serial := catest.Issue(t, pki, meter(t, 1)).Serial
	var held time.Time
	for i, step := range []struct {
		reason cert.Reason
		want   string
	}{
		{cert.RemoveFromCRL, "false valid 0"},
		{cert.CertificateHold, "true on-hold 1"},
		{cert.CertificateHold, "false on-hold 1"},
		{cert.RemoveFromCRL, "true valid 0"},
		{cert.CertificateHold, "true on-hold 1"},
		{cert.KeyCompromise, "true revoked 1"},
		{cert.Superseded, "false revoked 1"},
		{cert.CertificateHold, "false revoked 1"},
	} {
		pki = catest.Open(t, dir, later(time.Duration(i)*time.Hour))
		change := mustRevoke(t, pki, serial, step.reason)
		made, err := pki.SignCRL(t.Context(), ca.CRLOptions{})
		if err != nil {
			t.Fatal(err)
		}
		number, _ := made.List.Number()
		if got := fmt.Sprint(change.Changed, " ", change.Status, " ", made.List.Len()); got != step.want || number.Cmp(big.NewInt(int64(i+1))) != 0 {
			t.Errorf("step %d: %s in CRL %v, want %s", i, got, number, step.want)
		}
		entry, _ := made.List.Find(serial)
		if change.Status == ca.OnHold {
			held = entry.Time
		} else if change.Status == ca.Revoked && (entry.Reason != cert.KeyCompromise || !entry.Time.Equal(held)) {
			t.Errorf("step %d: listed as %v since %v", i, entry.Reason, entry.Time)
		}
	}
	_, err := pki.Revoke(t.Context(), []ca.Selector{{Serial: serial}}, ca.RevokeOptions{Reason: cert.RemoveFromCRL})
	wantRefusal(t, err, ca.IsRevoked, "final")
}

// renewed returns the serials of two certificates for one key.
func renewed(t *testing.T, pki *ca.PKI) (first, second cert.Serial) {
	t.Helper()
	first = catest.Issue(t, pki, meter(t, 1)).Serial
	renewal, err := pki.Renew(t.Context(), ca.Selector{Serial: first}, ca.RenewOptions{})
	if err != nil {
		t.Fatal(err)
	}
	return first, renewal.Serial
}

func TestACompromiseNamesTheRenewalOfACertificateThatIsRevokedAlready(t *testing.T) {
	pki := catest.New(t, keys.P256)
	first, second := renewed(t, pki)
	if change := mustRevoke(t, pki, first, cert.Superseded); change.Warnings != nil {
		t.Errorf("superseded: %q", change.Warnings)
	}
	change := mustRevoke(t, pki, first, cert.KeyCompromise)
	if want := fmt.Sprintf("[certificate %v has the same key as %v, and is still valid: the same-key option includes it]", second, first); !change.Changed || fmt.Sprint(change.Warnings) != want {
		t.Errorf("changed %v, with the warnings %q", change.Changed, change.Warnings)
	}
}

func TestACompromisedKeyIsNotReleased(t *testing.T) {
	pki := catest.New(t, keys.P256)
	first, second := renewed(t, pki)
	mustRevoke(t, pki, first, cert.CertificateHold)
	mustRevoke(t, pki, second, cert.KeyCompromise)
	_, err := pki.Revoke(t.Context(), []ca.Selector{{Serial: first}}, ca.RevokeOptions{Reason: cert.RemoveFromCRL})
	wantRefusal(t, err, ca.IsRevoked, "which is revoked (keyCompromise)")
	wantStatuses(t, pki, "[on-hold revoked]")
}

func TestARevokedSubCAStopsIssuingInEveryProcess(t *testing.T) {
	dir := catest.Init(t, keys.P256)
	running, operator := catest.Open(t, dir, ca.Options{}), catest.Open(t, dir, ca.Options{})
	catest.Issue(t, running, meter(t, 1))
	chain, _ := operator.Chain(t.Context(), "sub")

	mustRevoke(t, operator, chain[0].Serial(), cert.CACompromise)
	refused(t, running, meter(t, 2), ca.CannotIssue, `CA "sub" is revoked (cACompromise)`)
	for name, entries := range map[string]int{"root": 1, "sub": 0} {
		made, err := operator.SignCRL(t.Context(), ca.CRLOptions{CA: name})
		if err != nil || made.List.Len() != entries {
			t.Fatalf("%s: %v", name, err)
		}
		days := made.List.NextUpdate().Sub(made.List.ThisUpdate()).Hours() / 24
		if want := map[string]float64{"root": 365, "sub": 30}[name]; days != want {
			t.Errorf("%s: lasts %v days", name, days)
		}
	}

	_, err := operator.Revoke(t.Context(), []ca.Selector{{Certificate: chain[1]}}, ca.RevokeOptions{})
	wantRefusal(t, err, ca.BadRequest, "trust anchor")
}

func TestTheInvalidityDateLiesInThePast(t *testing.T) {
	pki := catest.New(t, keys.P256)
	selectors := []ca.Selector{{Title: catest.Issue(t, pki, meter(t, 1)).Title}}
	_, err := pki.Revoke(t.Context(), selectors, ca.RevokeOptions{InvalidSince: time.Now().Add(time.Hour)})
	wantRefusal(t, err, ca.BadRequest, "invalidity date")
}
