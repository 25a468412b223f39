package ca_test

import (
	"path/filepath"
	"strings"
	"testing"

	"github.com/dlmsca/dlmsca/ca"
	"github.com/dlmsca/dlmsca/internal/hsm"
	"github.com/dlmsca/dlmsca/internal/test/catest"
	"github.com/dlmsca/dlmsca/internal/test/storetest"
	"github.com/dlmsca/dlmsca/internal/test/testenv"
	"github.com/dlmsca/dlmsca/keys"
	"github.com/dlmsca/dlmsca/store"
)

func TestTheStoreChoosesNoModuleAndNoFile(t *testing.T) {
	dir := catest.Init(t, keys.P256)
	local := filepath.Join(dir, "local.so")
	uri, _ := hsm.ParseURI("pkcs11:token=t?module-path=" + local)
	t.Setenv(hsm.ModuleVariable, "")
	storetest.Must(t, uri.Remember(dir))
	altered := func(alter func(*store.CA)) *ca.PKI {
		pki := catest.Open(t, dir, ca.Options{Passphrase: func(string) ([]byte, error) { return []byte("1234"), nil }})
		storetest.Must(t, pki.Store().Update(t.Context(), func(tx *store.Tx) error {
			record, err := tx.CA("sub")
			if err != nil {
				return err
			}
			alter(record)
			return tx.PutCA("test", record)
		}))
		return pki
	}

	pki := altered(func(c *store.CA) { c.KeyRef = "../outside.pem" })
	storetest.Must(t, pki.OpenKey(t.Context(), "sub"))

	pki = altered(func(c *store.CA) {
		c.KeyRef = "pkcs11:token=t;object=k?module-path=" + filepath.Join(dir, "stored.so")
	})
	_, errRollover := pki.Rollover(t.Context(), "sub", ca.RolloverOptions{})
	for _, err := range []error{pki.OpenKey(t.Context(), "sub"), errRollover} {
		if testenv.WantError(t, err, "local.so"); strings.Contains(err.Error(), "stored.so") {
			t.Error(err)
		}
	}

	_, err := altered(func(c *store.CA) { c.Name = "../outside" }).CAs(t.Context())
	testenv.WantError(t, err, "cannot name a CA")
}
