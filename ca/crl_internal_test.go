package ca

import (
	"bytes"
	"os"
	"testing"

	"github.com/dlmsca/dlmsca/internal/test/storetest"
	"github.com/dlmsca/dlmsca/keys"
)

// Two signers can commit in one order, and reach publishCRL in the other.
func TestAnOlderCRLDoesNotOverwriteTheFile(t *testing.T) {
	dir := t.TempDir()
	_, err := Init(t.Context(), dir, InitOptions{Name: "Test", Suite: keys.P256, Key: KeyOptions{NoPassphrase: true}})
	storetest.Must(t, err)
	p, err := Open(t.Context(), dir, Options{})
	storetest.Must(t, err)
	defer p.Close()
	older, err := p.SignCRL(t.Context(), CRLOptions{})
	storetest.Must(t, err)
	newer, err := p.SignCRL(t.Context(), CRLOptions{})
	storetest.Must(t, err)

	storetest.Must(t, p.publishCRL(t.Context(), "sub", older.List))
	file, err := os.ReadFile(p.folder.CRLPath("sub"))
	storetest.Must(t, err)
	if !bytes.Equal(file, newer.List.Raw()) {
		t.Error("crls/sub.crl is not the newest CRL")
	}
}
