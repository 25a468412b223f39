package ca_test

import (
	"os"
	"path/filepath"
	"testing"

	"github.com/dlmsca/dlmsca/ca"
	"github.com/dlmsca/dlmsca/internal/hsm"
	"github.com/dlmsca/dlmsca/internal/test/catest"
	"github.com/dlmsca/dlmsca/internal/test/storetest"
	"github.com/dlmsca/dlmsca/internal/test/testenv"
	"github.com/dlmsca/dlmsca/keys"
	"github.com/dlmsca/dlmsca/store"
)

func TestCheckOverwriteProtectsWhatCannotBeCreatedAgain(t *testing.T) {
	dir := catest.Init(t, keys.P256)
	pki := catest.Open(t, dir, ca.Options{})
	must(pki.SignCRL(t.Context(), ca.CRLOptions{}))
	must(pki.Backup(t.Context(), filepath.Join(dir, "backup.zip"), ca.BackupOptions{}))
	issued := catest.Issue(t, pki, catest.Request(t, catest.Key(t, keys.P256), 1, "meter-datasign"))
	storetest.Must(t, pki.Close())
	for _, name := range []string{"meter.pem", store.URLFileName, hsm.ModulesFile} {
		storetest.Must(t, os.WriteFile(filepath.Join(dir, name), issued.Certificate.PEM(), 0o600))
	}

	for name, reason := range map[string]string{
		store.FileName:    "holds a store",
		store.URLFileName: "holds the address of the store",
		hsm.ModulesFile:   "holds the paths of the HSM's libraries",
		"backup.zip":      "holds a backup",
		"keys/sub.pem":    "holds a private key",
		"certs/root.pem":  "holds a CA's certificate",
		"crls/new.crl":    "each CA's newest CRL",
		"certs":           "that folder is the PKI's own",
		"crls":            "that folder is the PKI's own",
		"keys":            "that folder is the PKI's own",
	} {
		testenv.WantError(t, ca.CheckOverwrite(dir, filepath.Join(dir, name)), reason)
	}
	for _, name := range []string{"meter.pem", "missing.pem"} {
		storetest.Must(t, ca.CheckOverwrite(dir, filepath.Join(dir, name)))
	}
}
