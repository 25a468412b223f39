//go:build cgo

package ca_test

import (
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/dlmsca/dlmsca/ca"
	"github.com/dlmsca/dlmsca/cert"
	"github.com/dlmsca/dlmsca/internal/test/catest"
	"github.com/dlmsca/dlmsca/internal/test/storetest"
	"github.com/dlmsca/dlmsca/internal/test/testenv"
	"github.com/dlmsca/dlmsca/keys"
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
	issuedCertificates, err := run(func(i int) {
		if i == len(requests)-1 && os.Rename(tokens, tokens+".away") != nil {
			t.Error("the token could not be taken away")
		}
	})
	testenv.WantError(t, err, "the connection to the HSM was lost")
	storetest.Sound(t, pki.Store())

	// The same open PKI finds it again, as a server must.
	storetest.Must(t, os.Rename(tokens+".away", tokens))
	var all []cert.Serial
	for deadline := time.Now().Add(time.Minute); err != nil && time.Now().Before(deadline); {
		time.Sleep(200 * time.Millisecond)
		all, err = run(func(int) {})
	}
	if err != nil || all[0] != first.Serial || !slices.Equal(all[:len(issuedCertificates)], issuedCertificates) {
		t.Fatalf("%v, or other certificates than before", err)
	}
	if n := storetest.Sound(t, pki.Store()).Certificates; n != uint64(len(requests)+2) {
		t.Errorf("%d certificates", n)
	}
}

func TestAnExtractableKeyIsAWarning(t *testing.T) {
	uri, _ := testenv.SoftHSM(t)
	tool := testenv.NewTool(t, "pkcs11-tool")
	tool.Env = append(tool.Env, "SOFTHSM2_CONF="+os.Getenv("SOFTHSM2_CONF"))
	generate := []string{"--module", testenv.SoftHSMModule(t), "--token-label", "test", "--pin", "1234", "--keypairgen", "--key-type", "EC:prime256v1"}
	tool.Run(append(generate, "--id", "3132", "--extractable")...)
	pin := func(string) ([]byte, error) { return []byte("1234"), nil }
	pki := catest.Open(t, catest.Init(t, keys.P256), ca.Options{Passphrase: pin})
	warns := func(result *ca.Result) bool {
		return slices.ContainsFunc(result.Warnings, func(w string) bool { return strings.Contains(w, "is extractable") })
	}

	// RFC 7512 reads id=12 as the bytes 31 32, so this is the key made above.
	named := strings.Replace(uri, "?", ";id=12?", 1)
	result, err := pki.Rollover(t.Context(), "sub", ca.RolloverOptions{Successor: ca.NewCA{Key: ca.KeyOptions{HSM: named, Passphrase: pin}}})
	storetest.Must(t, err)
	if !warns(result) || result.Key != "pkcs11:token=test;id=%31%32" {
		t.Errorf("the key is %s, with the warnings %q", result.Key, result.Warnings)
	}
	result, err = pki.MoveKey(t.Context(), "sub-2", named)
	storetest.Must(t, err)
	if !warns(result) {
		t.Errorf("moving the key gave the warnings %q", result.Warnings)
	}

	result, err = pki.Rollover(t.Context(), "sub-2", ca.RolloverOptions{Successor: ca.NewCA{Key: ca.KeyOptions{HSM: uri, Passphrase: pin}}})
	storetest.Must(t, err)
	if warns(result) {
		t.Errorf("a generated key gave the warnings %q", result.Warnings)
	}
}
