package ca_test

import (
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/dlmsca/dlmsca/ca"
	"github.com/dlmsca/dlmsca/cert"
	"github.com/dlmsca/dlmsca/internal/test/catest"
	"github.com/dlmsca/dlmsca/keys"
)

func revokeWith(t *testing.T, pki *ca.PKI, serial cert.Serial, opts ca.RevokeOptions) []ca.Change {
	t.Helper()
	changes, err := pki.Revoke(t.Context(), []ca.Selector{{Serial: serial}}, opts)
	if err != nil {
		t.Fatal(err)
	}
	return changes
}

func TestACompromiseOfARevokedCertificateIsRecordedAndBlocksItsKey(t *testing.T) {
	dir := catest.Init(t, keys.P256)
	pki := catest.Open(t, dir, ca.Options{})
	first, second := renewed(t, pki)
	revokedAt := mustRevoke(t, pki, first, cert.Superseded).Revocation.Time.Truncate(time.Second)

	pki = catest.Open(t, dir, later(time.Hour))
	stolen := revokedAt.Add(-48 * time.Hour)
	for i, step := range []struct {
		opts    ca.RevokeOptions
		changed bool
		since   time.Time
	}{
		{ca.RevokeOptions{Reason: cert.KeyCompromise, InvalidSince: stolen}, true, stolen},
		{ca.RevokeOptions{Reason: cert.KeyCompromise}, false, stolen},
		{ca.RevokeOptions{Reason: cert.KeyCompromise, InvalidSince: stolen.Add(time.Hour)}, false, stolen},
		{ca.RevokeOptions{Reason: cert.CessationOfOperation, InvalidSince: stolen.Add(-time.Hour)}, false, stolen},
		{ca.RevokeOptions{Reason: cert.KeyCompromise, InvalidSince: stolen.Add(-time.Hour)}, true, stolen.Add(-time.Hour)},
	} {
		change := revokeWith(t, pki, first, step.opts)[0]
		if change.Changed != step.changed || (change.PreviousReason != nil) != step.changed {
			t.Errorf("step %d: changed %v, previous reason %v", i, change.Changed, change.PreviousReason)
		}
		made, err := pki.SignCRL(t.Context(), ca.CRLOptions{})
		if err != nil {
			t.Fatal(err)
		}
		entry, _ := made.List.Find(first)
		if entry.Reason != cert.KeyCompromise || !entry.Time.Equal(revokedAt) || !entry.InvalidSince.Equal(step.since) {
			t.Errorf("step %d: the CRL says %+v", i, entry)
		}
	}
	_, err := pki.Renew(t.Context(), ca.Selector{Serial: second}, ca.RenewOptions{})
	wantRefusal(t, err, ca.IsRevoked, "keyCompromise")
}

func TestSameKeyRevokesEveryCertificateOfTheKeyAndNoOther(t *testing.T) {
	pki := catest.New(t, keys.P256)
	first, second := renewed(t, pki)
	catest.Issue(t, pki, meter(t, 2))

	changes := revokeWith(t, pki, first, ca.RevokeOptions{Reason: cert.KeyCompromise, DryRun: true})
	if len(changes) != 1 || !slices.Equal(changes[0].LeftValid, []cert.Serial{second}) {
		t.Errorf("without SameKey: %+v", changes)
	}
	for _, step := range []struct {
		dryRun bool
		want   string
	}{{true, "[valid valid valid]"}, {false, "[revoked revoked valid]"}} {
		changes = revokeWith(t, pki, first, ca.RevokeOptions{Reason: cert.KeyCompromise, SameKey: true, DryRun: step.dryRun})
		if len(changes) != 2 || changes[1].Serial != second || changes[1].Status != ca.Revoked || changes[0].Warnings != nil {
			t.Errorf("dry run %v: %+v", step.dryRun, changes)
		}
		wantStatuses(t, pki, step.want)
	}
}

func TestRevokingACACountsItsCertificates(t *testing.T) {
	pki := catest.New(t, keys.P256)
	for n := range 3 {
		catest.Issue(t, pki, meter(t, n+1))
	}
	mustRevoke(t, pki, catest.Issue(t, pki, meter(t, 4)).Serial, cert.Superseded)
	chain, _ := pki.Chain(t.Context(), "sub")
	change := revokeWith(t, pki, chain[0].Serial(), ca.RevokeOptions{Reason: cert.CACompromise, DryRun: true})[0]
	if change.Dependents != 3 {
		t.Errorf("%d dependents, want 3", change.Dependents)
	}
	catest.Issue(t, pki, meter(t, 5)) // the dry run has not stopped the CA
}

func TestASerialMustBelongToTheTitleBesideIt(t *testing.T) {
	pki := catest.New(t, keys.P256)
	first, _ := renewed(t, pki)
	_, err := pki.Revoke(t.Context(), []ca.Selector{{Serial: first, Title: new(catest.Title(2))}}, ca.RevokeOptions{})
	wantRefusal(t, err, ca.WrongTitle, fmt.Sprintf("belongs to %v", catest.Title(1)))
	_, err = pki.Revoke(t.Context(), []ca.Selector{{Serial: first, Title: new(catest.Title(1))}}, ca.RevokeOptions{})
	if err != nil {
		t.Fatal(err)
	}
	wantStatuses(t, pki, "[revoked valid]")
}

func TestACertificateOutsideTheScopeIsNeitherChangedNorNamed(t *testing.T) {
	pki := catest.New(t, keys.P256)
	first, second := renewed(t, pki)
	ctx := ca.WithScope(t.Context(), func(r ca.Record) bool { return r.Serial == first })
	_, err := pki.Find(ctx, ca.Selector{Serial: second})
	wantRefusal(t, err, ca.NotFound, "has no certificate")

	changes, err := pki.Revoke(ctx, []ca.Selector{{Title: new(catest.Title(1))}}, ca.RevokeOptions{Reason: cert.KeyCompromise, SameKey: true})
	text := fmt.Sprintf("%+v", changes)
	if err != nil || strings.Contains(text, second.String()) || !strings.Contains(text, "outside your scope") {
		t.Errorf("%s, %v", text, err)
	}
	wantStatuses(t, pki, "[revoked valid]")
}
