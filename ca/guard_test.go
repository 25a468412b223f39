package ca_test

import (
	"errors"
	"slices"
	"testing"

	"github.com/dlmsca/dlmsca/ca"
	"github.com/dlmsca/dlmsca/cert"
	"github.com/dlmsca/dlmsca/internal/test/catest"
	"github.com/dlmsca/dlmsca/internal/test/testenv"
	"github.com/dlmsca/dlmsca/keys"
)

func TestAGuardIsAskedAboutEveryWithdrawal(t *testing.T) {
	pki := catest.New(t, keys.P256)
	request := func(pending bool) ca.Request {
		r := catest.Request(t, catest.Key(t, keys.P256), 1, "meter-datasign")
		r.Replace, r.Pending = true, pending
		return r
	}
	valid := catest.Issue(t, pki, request(false))
	pending, err := pki.Issue(ca.WithActor(t.Context(), "line3"), request(true))
	if err != nil {
		t.Fatal(err)
	}
	var asked []ca.Withdrawal
	ctx := ca.WithGuard(t.Context(), func(w ca.Withdrawal) *ca.Refusal {
		if asked = append(asked, w); w.Serial != valid.Serial {
			return nil
		}
		return &ca.Refusal{Cause: ca.Forbidden, Err: errors.New("not that one")}
	})

	_, errIssue := pki.Issue(ctx, request(true))
	_, errConfirm := pki.Confirm(ctx, pending.Certificate)
	_, errRevoke := pki.Revoke(ctx, []ca.Selector{{Serial: pending.Serial}, {Serial: valid.Serial}}, ca.RevokeOptions{Reason: cert.Superseded})
	for _, err := range []error{errIssue, errConfirm, errRevoke} {
		testenv.WantError(t, err, "not that one")
	}
	records, err := pki.Find(t.Context(), ca.Selector{Title: valid.Title})
	if err != nil || len(records) != 2 || records[0].Status != ca.Valid || records[1].Status != ca.Pending {
		t.Fatalf("%+v, %v", records, err)
	}

	if _, err := pki.Revoke(t.Context(), []ca.Selector{{Serial: valid.Serial}}, ca.RevokeOptions{Reason: cert.Superseded}); err != nil {
		t.Fatal(err)
	}
	successor, err := pki.Issue(ctx, request(false))
	if last := asked[len(asked)-1]; err != nil || last.Requester != "line3" || !slices.Equal(successor.Replaced, []cert.Serial{last.Serial}) {
		t.Errorf("%+v, %v", last, err)
	}
}
