//go:build cgo

package ca_test

import (
	"os"
	"path/filepath"
	"slices"
	"testing"
	"time"

	"github.com/dlmsca/dlmsca/ca"
	"github.com/dlmsca/dlmsca/cert"
	"github.com/dlmsca/dlmsca/internal/catest"
	"github.com/dlmsca/dlmsca/internal/storetest"
	"github.com/dlmsca/dlmsca/internal/testenv"
)

func TestAnHSMThatGoesAwayMidBatch(t *testing.T) {
	uri, tokens := testenv.SoftHSM(t)
	dir, pin := filepath.Join(t.TempDir(), "pki"), func(string) ([]byte, error) { return []byte("1234"), nil }
	_, err := ca.Init(t.Context(), dir, ca.InitOptions{Name: "Test", Key: ca.KeyOptions{HSM: uri, Passphrase: pin}})
	storetest.Must(t, err)
	pki := catest.Open(t, dir, ca.Options{Passphrase: pin})
	requests := make([]ca.Request, 200)
	for i := range requests {
		requests[i] = meter(t, i+1)
	}
	first := catest.Issue(t, pki, requests[0])

	run := func(before func(i int)) (serials []cert.Serial, err error) {
		stream := func(yield func(ca.Request) bool) {
			for i, r := range requests {
				if before(i); !yield(r) {
					return
				}
			}
		}
		for outcome, err := range pki.IssueEach(t.Context(), stream, ca.StreamOptions{}) {
			if err != nil {
				return serials, err
			}
			serials = append(serials, outcome.Issued.Serial)
		}
		return serials, nil
	}
	handedOut, err := run(func(i int) {
		if i == len(requests)-1 && os.Rename(tokens, tokens+".away") != nil {
			t.Error("the token could not be taken away")
		}
	})
	testenv.WantError(t, err, "the HSM has gone away")
	storetest.Sound(t, pki.Store())

	// The same open PKI finds it again, as a server must.
	storetest.Must(t, os.Rename(tokens+".away", tokens))
	var all []cert.Serial
	for deadline := time.Now().Add(time.Minute); err != nil && time.Now().Before(deadline); {
		time.Sleep(200 * time.Millisecond)
		all, err = run(func(int) {})
	}
	if err != nil || all[0] != first.Serial || !slices.Equal(all[:len(handedOut)], handedOut) {
		t.Fatalf("%v, or other certificates than before", err)
	}
	if n := storetest.Sound(t, pki.Store()).Certificates; n != uint64(len(requests)+2) {
		t.Errorf("%d certificates", n)
	}
}
