package ca_test

import (
	"strings"
	"testing"
	"time"

	"github.com/dlmsca/dlmsca/ca"
	"github.com/dlmsca/dlmsca/cert"
	"github.com/dlmsca/dlmsca/chain"
	"github.com/dlmsca/dlmsca/internal/test/catest"
	"github.com/dlmsca/dlmsca/internal/test/storetest"
	"github.com/dlmsca/dlmsca/keys"
)

func wantProblems(t *testing.T, pki *ca.PKI, want string) {
	t.Helper()
	health, err := pki.Health(t.Context(), ca.HealthOptions{})
	storetest.Must(t, err)
	var got []string
	for _, p := range health.Problems {
		got = append(got, string(p.Kind)+":"+p.CA)
	}
	if strings.Join(got, " ") != want {
		t.Errorf("the problems are %v, want %q", health.Problems, want)
	}
}

func TestSixtyYears(t *testing.T) {
	ctx, dir := t.Context(), catest.Init(t, keys.P256)
	start := time.Now()
	now := start
	pki := catest.Open(t, dir, ca.Options{Now: func() time.Time { return now }})
	inTheWall := catest.Issue(t, pki, meter(t, 1))
	catest.Issue(t, pki, catest.Request(t, catest.Key(t, keys.P256), 2, "client-datasign"))
	renewDue := func(wantRenewed, wantRefused int) {
		t.Helper()
		for r, err := range pki.RenewDue(ctx, ca.Query{ExpiresBefore: now.AddDate(0, 1, 0)}, ca.RenewOptions{}) {
			if storetest.Must(t, err); r.Refusal == nil {
				wantRenewed--
			} else {
				wantRefused--
			}
		}
		if wantRenewed != 0 || wantRefused != 0 {
			t.Errorf("%d renewals and %d refusals too few", wantRenewed, wantRefused)
		}
	}
	wantProblems(t, pki, "")

	for round := 1; round <= 2; round++ {
		now = now.AddDate(3, 0, -10)
		wantProblems(t, pki, "certificate-expiry:")
		renewDue(1, 0)
		renewDue(0, 0)
		wantProblems(t, pki, "")
	}

	// A retired CA still needs its CRL and its certificate.
	now = start.AddDate(39, 6, 0)
	wantProblems(t, pki, "ca-expiry:sub")
	_, err := pki.Rollover(ctx, "sub", ca.RolloverOptions{Successor: ca.NewCA{Key: bareKey}})
	storetest.Must(t, err)
	_, err = pki.SignCRL(ctx, ca.CRLOptions{CA: "sub"})
	storetest.Must(t, err)
	now = now.AddDate(0, 0, 23)
	wantProblems(t, pki, "ca-expiry:sub crl-due:sub")

	// Even after both have run out, renewal brings the meter back.
	now = start.AddDate(60, 0, 0)
	wantProblems(t, pki, "ca-expiry:root ca-expiry:sub-2")
	for _, name := range []string{"root", "sub"} {
		_, err := pki.Renew(ctx, ca.Selector{Certificate: certificateIn(t, dir, name)}, ca.RenewOptions{})
		storetest.Must(t, err)
	}
	_, err = chain.Verify(inTheWall.Certificate, chain.Options{
		Anchors: []*cert.Certificate{certificateIn(t, dir, "root")}, Intermediates: []*cert.Certificate{certificateIn(t, dir, "sub")}, Time: now,
	})
	storetest.Must(t, err)
}

func TestShortLivedCertificatesAreDueLate(t *testing.T) {
	b := newBackedUp(t, catest.Init(t, keys.P256))
	b.issueFor("8h\nbackdate: 1d")
	b.issueFor("60d")
	want := func(opts ca.HealthOptions, want int) {
		t.Helper()
		if got := must(b.pki.Health(t.Context(), opts)).Expiring; got != want {
			t.Errorf("%+v: %d are expiring, want %d", opts, got, want)
		}
	}
	renewDue := func(want int) {
		t.Helper()
		got := 0
		for r, err := range b.pki.RenewDue(t.Context(), ca.Query{}, ca.RenewOptions{Due: true}) {
			storetest.Must(t, err)
			if r.Refusal == nil {
				got++
			}
		}
		if got != want {
			t.Errorf("%d were renewed, want %d", got, want)
		}
	}
	b.now = b.now.Add(6*time.Hour - time.Minute)
	want(ca.HealthOptions{}, 0)
	want(ca.HealthOptions{Within: 90 * day}, 1)
	renewDue(0)

	b.now = b.now.Add(2 * time.Minute)
	want(ca.HealthOptions{LastCount: true}, 0)
	want(ca.HealthOptions{}, 1)
	want(ca.HealthOptions{Within: 90 * day}, 2)
	want(ca.HealthOptions{LastCount: true}, 1)
	renewDue(1)
	want(ca.HealthOptions{}, 0)

	b.now = b.now.Add(44 * day)
	want(ca.HealthOptions{}, 0)
	b.now = b.now.Add(day)
	want(ca.HealthOptions{}, 1)
}
