// Package catest gives tests a PKI and certificate requests for it.
package catest

import (
	"path/filepath"
	"sync"
	"testing"

	"github.com/dlmsca/dlmsca/ca"
	"github.com/dlmsca/dlmsca/csr"
	"github.com/dlmsca/dlmsca/keys"
	"github.com/dlmsca/dlmsca/systitle"
	"github.com/dlmsca/dlmsca/templates"
)

// Init creates a PKI without a passphrase in a temporary folder, and returns
// that folder.
func Init(t testing.TB, suite keys.Suite) string {
	t.Helper()
	dir := filepath.Join(t.TempDir(), "pki")
	if _, err := ca.Init(t.Context(), dir, ca.InitOptions{Name: "Test", Suite: suite, Key: ca.KeyOptions{NoPassphrase: true}}); err != nil {
		t.Fatal(err)
	}
	return dir
}

// Open opens a PKI until the test ends.
func Open(t testing.TB, dir string, opts ca.Options) *ca.PKI {
	t.Helper()
	pki, err := ca.Open(t.Context(), dir, opts)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = pki.Close() }) // the test may have closed it
	return pki
}

// New is Init and Open.
func New(t testing.TB, suite keys.Suite) *ca.PKI {
	t.Helper()
	return Open(t, Init(t, suite), ca.Options{})
}

// Title returns the system title of the nth meter of the manufacturer MMM.
func Title(n int) systitle.Title {
	return systitle.Title{'M', 'M', 'M', 0, byte(n >> 24), byte(n >> 16), byte(n >> 8), byte(n)}
}

// Key returns a new key.
func Key(t testing.TB, suite keys.Suite) *keys.PrivateKey {
	t.Helper()
	key, err := keys.Generate(suite)
	if err != nil {
		t.Fatal(err)
	}
	return key
}

var builtins sync.Map

// Template returns a built-in template.
func Template(t testing.TB, name string) *templates.Template {
	t.Helper()
	if template, ok := builtins.Load(name); ok {
		return template.(*templates.Template)
	}
	template, err := templates.Builtin(name)
	if err != nil {
		t.Fatal(err)
	}
	builtins.Store(name, template)
	return template
}

// Request returns the request of the nth meter under a built-in template.
func Request(t testing.TB, key *keys.PrivateKey, n int, template string) ca.Request {
	t.Helper()
	request, err := csr.New(key, Title(n))
	if err != nil {
		t.Fatal(err)
	}
	return ca.Request{CSR: request, Template: Template(t, template)}
}

// Issue returns a request's certificate, or fails the test.
func Issue(t testing.TB, pki *ca.PKI, request ca.Request) *ca.Issued {
	t.Helper()
	issued, err := pki.Issue(t.Context(), request)
	if err != nil {
		t.Fatal(err)
	}
	return issued
}
