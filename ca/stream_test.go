package ca_test

import (
	"context"
	"errors"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/dlmsca/dlmsca/ca"
	"github.com/dlmsca/dlmsca/internal/test/catest"
	"github.com/dlmsca/dlmsca/keys"
)

// outcomes runs a stream and sums up each outcome in a word.
func outcomes(t *testing.T, pki *ca.PKI, requests []ca.Request, opts ca.StreamOptions) string {
	t.Helper()
	var words []string
	for outcome, err := range pki.IssueEach(t.Context(), slices.Values(requests), opts) {
		switch {
		case err != nil:
			t.Fatal(err)
		case outcome.Refusal != nil:
			words = append(words, string(outcome.Refusal.Cause))
		case outcome.Issued.Existing:
			words = append(words, "same")
		case outcome.Issued.Replaced != nil:
			words = append(words, "replaces")
		default:
			words = append(words, "new")
		}
	}
	return strings.Join(words, " ")
}

func TestTheRulesHoldWithinAStream(t *testing.T) {
	pki, key := catest.New(t, keys.P256), catest.Key(t, keys.P256)
	catest.Issue(t, pki, meter(t, 3))
	requests := []ca.Request{
		catest.Request(t, key, 1, "meter-datasign"),
		catest.Request(t, key, 1, "meter-datasign"),
		catest.Request(t, key, 2, "meter-datasign"),
		meter(t, 1),
		{},
		meter(t, 3),
	}
	for i := range requests {
		requests[i].Replace = true
	}
	const first, again = "new same key-taken title-taken bad-request replaces", "same same key-taken title-taken bad-request same"
	for _, run := range []struct {
		dry            bool
		want, statuses string
	}{
		{true, first, "[valid]"},
		{false, first, "[revoked valid valid]"},
		{true, again, "[revoked valid valid]"},
		{false, again, "[revoked valid valid]"},
	} {
		if got := outcomes(t, pki, requests, ca.StreamOptions{DryRun: run.dry}); got != run.want {
			t.Errorf("dry run %v:\n got %s\nwant %s", run.dry, got, run.want)
		}
		wantStatuses(t, pki, run.statuses)
	}
}

func TestAStreamKeepsItsOrderAndCanBeLeft(t *testing.T) {
	pki := catest.New(t, keys.P256)
	var requests []ca.Request
	for n := range 300 {
		requests = append(requests, meter(t, n))
	}
	n := 0
	for outcome, err := range pki.IssueEach(t.Context(), slices.Values(requests), ca.StreamOptions{}) {
		if err != nil || *outcome.Issued.Title != catest.Title(n) {
			t.Fatalf("outcome %d: %+v, %v", n, outcome, err)
		}
		if _, err := pki.Find(t.Context(), ca.Selector{Serial: outcome.Issued.Serial}); err != nil {
			t.Fatalf("handed out before it was recorded: %v", err)
		}
		if n++; n == 200 {
			break
		}
	}
	if n != 200 {
		t.Errorf("%d outcomes", n)
	}
}

func TestACancelledStreamSaysSo(t *testing.T) {
	pki, request := catest.New(t, keys.P256), meter(t, 1)
	ctx, cancel := context.WithCancel(t.Context())
	defer cancel()
	endless := func(yield func(ca.Request) bool) {
		for n := 0; yield(request); n++ {
			if n == 100 {
				cancel()
			}
		}
	}
	var last error
	for _, err := range pki.IssueEach(ctx, endless, ca.StreamOptions{}) {
		last = err
	}
	if !errors.Is(last, context.Canceled) {
		t.Errorf("ended with %v", last)
	}
}

func TestAFaultOfTheKeyEndsAStream(t *testing.T) {
	dir := catest.Init(t, keys.P256)
	if err := os.Remove(filepath.Join(dir, "keys", "sub.pem")); err != nil {
		t.Fatal(err)
	}
	pki, requests := catest.Open(t, dir, ca.Options{}), []ca.Request{{}, meter(t, 1), meter(t, 2)}
	if got := outcomes(t, pki, requests, ca.StreamOptions{DryRun: true}); got != "bad-request new new" {
		t.Errorf("a dry run needs no key, but got %s", got)
	}
	var errs []error
	for _, err := range pki.IssueEach(t.Context(), slices.Values(requests), ca.StreamOptions{}) {
		errs = append(errs, err)
	}
	if len(errs) != 2 || errs[0] != nil || !errors.Is(errs[1], os.ErrNotExist) {
		t.Errorf("got %v", errs)
	}
	wantStatuses(t, pki, "[]")
}
