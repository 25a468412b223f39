package ca_test

import (
	"context"
	"fmt"
	"os"
	"path/filepath"
	"testing"

	"github.com/dlmsca/dlmsca/ca"
	"github.com/dlmsca/dlmsca/cert"
	"github.com/dlmsca/dlmsca/internal/test/catest"
	"github.com/dlmsca/dlmsca/internal/test/storetest"
	"github.com/dlmsca/dlmsca/internal/test/testenv"
	"github.com/dlmsca/dlmsca/keys"
)

// adoptionOf takes a PKI's root for an old CA, whose index has so many lines
// and every tenth revoked.
func adoptionOf(t *testing.T, dir string, lines int) ca.AdoptOptions {
	var text []byte
	for n := range lines {
		status, revocation := "V", ""
		if n%10 == 0 {
			status, revocation = "R", "200102030405Z,superseded"
		}
		text = fmt.Appendf(text, "%s\t351231235959Z\t%s\t%06X\tunknown\t/CN=%v\n", status, revocation, n+1, catest.Title(n))
	}
	index := filepath.Join(t.TempDir(), "index.txt")
	storetest.Must(t, os.WriteFile(index, text, 0o600))
	return ca.AdoptOptions{
		Name: "old", Certificates: []*cert.Certificate{certificateIn(t, dir, "root")},
		Key: filepath.Join(dir, "keys", "root.pem"), NoPassphrase: true, Index: index,
	}
}

func TestAHalfAdoptedCASignsNothing(t *testing.T) {
	const lines = 17_000 // more than a page
	dir, opts := t.TempDir(), adoptionOf(t, catest.Init(t, keys.GOST), lines)
	ctx, cancel := context.WithCancel(t.Context())
	defer cancel()
	opts.Progress = func(int, int) { cancel() }
	_, err := ca.Adopt(ctx, dir, ca.Options{}, opts)
	testenv.WantError(t, err, "canceled")

	pki := catest.Open(t, dir, ca.Options{})
	_, err = pki.SignCRL(t.Context(), ca.CRLOptions{})
	testenv.WantError(t, err, "was interrupted")
	wantProblems(t, pki, "ca-unfinished:old")

	_, err = ca.Adopt(t.Context(), dir, ca.Options{}, opts)
	storetest.Must(t, err)
	if made, err := pki.SignCRL(t.Context(), ca.CRLOptions{}); err != nil || made.List.Len() != lines/10 {
		t.Errorf("%v, %v", made, err)
	}
	if found, err := pki.Find(t.Context(), ca.Selector{Title: new(catest.Title(lines - 1))}); err != nil || len(found) != 1 {
		t.Errorf("%v, %v", found, err)
	}
}

func TestAnIndexLineStopsAnAdoptedSubCA(t *testing.T) {
	old, dir := catest.Init(t, keys.P256), t.TempDir()
	opts, sub := adoptionOf(t, old, 0), certificateIn(t, old, "sub")
	storetest.Must(t, os.WriteFile(opts.Index, fmt.Appendf(nil, "R\t351231235959Z\t200102030405Z\t%v\tunknown\t/CN=sub\n", sub.Serial()), 0o600))
	_, err := ca.Adopt(t.Context(), dir, ca.Options{}, opts)
	storetest.Must(t, err)
	_, err = ca.Adopt(t.Context(), dir, ca.Options{}, ca.AdoptOptions{
		Name: "sub", Certificates: []*cert.Certificate{sub}, Key: filepath.Join(old, "keys", "sub.pem"), NoPassphrase: true,
	})
	storetest.Must(t, err)
	_, err = catest.Open(t, dir, ca.Options{}).Issue(t.Context(), meter(t, 1))
	testenv.WantError(t, err, `CA "sub" is revoked`)
}
