package ca_test

import (
	"os"
	"path/filepath"
	"testing"

	"github.com/dlmsca/dlmsca/ca"
	"github.com/dlmsca/dlmsca/cert"
	"github.com/dlmsca/dlmsca/internal/test/catest"
	"github.com/dlmsca/dlmsca/internal/test/pgtest"
	"github.com/dlmsca/dlmsca/internal/test/storetest"
	"github.com/dlmsca/dlmsca/internal/test/testenv"
	"github.com/dlmsca/dlmsca/keys"
	"github.com/dlmsca/dlmsca/store"
	_ "github.com/dlmsca/dlmsca/store/postgres"
)

func TestRetriesWaitForTheSynchronousStandby(t *testing.T) {
	t.Parallel()
	ctx := t.Context()
	database := pgtest.Start(t)
	dir := catest.Init(t, keys.P256)
	_, err := ca.Migrate(ctx, dir, database.NewURL(), ca.Options{})
	storetest.Must(t, err)
	pki := catest.Open(t, dir, ca.Options{})
	request := meter(t, 1)
	valid := catest.Issue(t, pki, request)
	revoked := []ca.Selector{{Certificate: catest.Issue(t, pki, meter(t, 2)).Certificate}}
	calls := map[string]func() error{
		"issue": func() error {
			_, err := pki.Issue(ctx, request)
			return err
		},
		"confirm": func() error {
			_, err := pki.Confirm(ctx, valid.Certificate)
			return err
		},
		"revoke": func() error {
			_, err := pki.Revoke(ctx, revoked, ca.RevokeOptions{Reason: cert.KeyCompromise})
			return err
		},
	}
	for _, call := range calls {
		storetest.Must(t, call())
	}

	// Each call has nothing left to do. Cancelling its wait for the standby
	// spares the test a timeout.
	database.LoseStandby()
	for name, call := range calls {
		t.Run(name, func(t *testing.T) {
			storetest.Want(t, database.CancelStandbyWaits(call), store.ErrUnavailable, "did not confirm the commit")
		})
	}
}

func TestProbeFindsAKeyThatIsMissingOnline(t *testing.T) {
	dir := catest.Init(t, keys.P256)
	storetest.Must(t, os.Remove(filepath.Join(dir, "keys", "sub.pem")))

	// A folder may hold a Sub-CA whose key is kept on another machine.
	offline := catest.Open(t, dir, ca.Options{})
	storetest.Must(t, offline.Probe(t.Context()))
	wantProblems(t, offline, "")

	online := catest.Open(t, dir, ca.Options{Online: true})
	storetest.Must(t, online.Probe(t.Context()))
	wantProblems(t, online, "key-unavailable:sub")
	health, err := online.Health(t.Context(), ca.HealthOptions{})
	storetest.Must(t, err)
	testenv.WantError(t, health.CheckReady(), "no active Sub-CA")
	for _, c := range health.CAs {
		if c.CanIssue || c.CanSignCRL {
			t.Errorf("CA %q is said to work", c.Name)
		}
	}
}
