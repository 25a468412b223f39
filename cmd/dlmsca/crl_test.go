package main

import (
	"path/filepath"
	"testing"
	"time"

	"github.com/dlmsca/dlmsca/ca"
	"github.com/dlmsca/dlmsca/cert"
	"github.com/dlmsca/dlmsca/internal/test/catest"
	"github.com/dlmsca/dlmsca/internal/test/scripttest"
	"github.com/dlmsca/dlmsca/internal/test/storetest"
	"github.com/dlmsca/dlmsca/keys"
)

// TestDropExpired runs its script on a PKI that was last used months ago, because a
// script cannot set the clock.
func TestDropExpired(t *testing.T) {
	t.Parallel()
	now := time.Now().AddDate(0, 0, -100)
	opts := ca.Options{Now: func() time.Time { return now }}
	dir := filepath.Join(t.TempDir(), "pki")
	_, err := ca.Init(t.Context(), dir, ca.InitOptions{Name: "Acme", Suite: keys.P256, Key: ca.KeyOptions{NoPassphrase: true}, Now: opts.Now})
	storetest.Must(t, err)
	pki := catest.Open(t, dir, opts)
	for i, reason := range []cert.Reason{cert.Superseded, cert.KeyCompromise} {
		request := catest.Request(t, catest.Key(t, keys.P256), i+1, "client-datasign")
		request.Validity = time.Hour
		issued := catest.Issue(t, pki, request)
		_, err := pki.Revoke(t.Context(), []ca.Selector{{Certificate: issued.Certificate}}, ca.RevokeOptions{Reason: reason})
		storetest.Must(t, err)
	}
	now = now.AddDate(0, 0, 1)
	_, err = pki.SignCRL(t.Context(), ca.CRLOptions{})
	storetest.Must(t, err)
	storetest.Must(t, pki.Close())
	runWith(t, scripttest.Params(t, filepath.Join("testdata", "aged")), "DLMSCA_DIR", dir)
}
