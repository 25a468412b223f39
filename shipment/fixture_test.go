package shipment

import (
	"bytes"
	"fmt"
	"path/filepath"
	"testing"
	"time"

	"github.com/dlmsca/dlmsca/ca"
	"github.com/dlmsca/dlmsca/cert"
	"github.com/dlmsca/dlmsca/dlms"
	"github.com/dlmsca/dlmsca/internal/test/catest"
	"github.com/dlmsca/dlmsca/keys"
	"github.com/dlmsca/dlmsca/shipment/internal/pskc"
	"github.com/dlmsca/dlmsca/vault"
)

// The lot's name needs escaping in XML.
const testLot = `PO "7" <Zürich & Co>`

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// A company has a PKI, a vault and one client.
type company struct {
	suite keys.Suite
	pki   *ca.PKI
	vault *vault.Vault
	key   *keys.PrivateKey
	cert  *cert.Certificate
	cas   []*cert.Certificate // the Sub-CA and the root
}

func newCompany(t testing.TB, suite keys.Suite, template string) *company {
	t.Helper()
	c := &company{suite: suite, pki: catest.New(t, suite), key: catest.Key(t, suite)}
	c.cert = catest.Issue(t, c.pki, catest.Request(t, c.key, 1000, template)).Certificate
	var err error
	c.cas, err = c.pki.Chain(t.Context(), "sub")
	must(t, err)
	c.vault, err = vault.Create(t.Context(), filepath.Join(t.TempDir(), "keys.vault"), vault.Protection{Secret: []byte("vault")})
	must(t, err)
	t.Cleanup(func() { _ = c.vault.Close() })
	return c
}

func newOperator(t testing.TB, suite keys.Suite) *company {
	return newCompany(t, suite, "client-keyagree")
}

// newFactory returns a manufacturer with the meters 1 to n in testLot.
func newFactory(t testing.TB, suite keys.Suite, n int) *company {
	t.Helper()
	c := newCompany(t, suite, "client-datasign")
	for i := 1; i <= n; i++ {
		c.addKeys(t, i, secretsOf(i))
		c.certify(t, i, "meter-datasign", false)
		c.certify(t, i, "meter-keyagree", false)
	}
	return c
}

func secretsOf(n int) dlms.Secrets {
	return dlms.Secrets{GUEK: fmt.Appendf(nil, "secret guek %04d", n), KEK: fmt.Appendf(nil, "secret kek %053d", n), Password: fmt.Appendf(nil, "pw%03d", n)}
}

func (c *company) addKeys(t testing.TB, n int, secrets dlms.Secrets) {
	t.Helper()
	_, err := c.vault.Import(t.Context(), []*vault.Meter{vault.NewMeter(catest.Title(n), testLot, secrets)}, vault.ImportOptions{Replace: true})
	must(t, err)
}

func (c *company) certify(t testing.TB, n int, template string, pending bool) *cert.Certificate {
	t.Helper()
	request := catest.Request(t, catest.Key(t, c.suite), n, template)
	request.Lot = testLot
	request.Pending = pending
	request.Replace = true
	return catest.Issue(t, c.pki, request).Certificate
}

func (c *company) exportOptions(recipient *cert.Certificate) ExportOptions {
	return ExportOptions{Vault: c.vault, Records: c.pki, Lot: testLot, Key: c.key, Certificates: []*cert.Certificate{c.cert}, Recipient: recipient}
}

func (c *company) importOptions(from *company) ImportOptions {
	return ImportOptions{Signer: from.cert, Anchors: from.cas[1:], Key: c.key, Vault: c.vault, PKI: c.pki}
}

func export(t testing.TB, o ExportOptions) []byte {
	t.Helper()
	var file bytes.Buffer
	_, err := Export(t.Context(), &file, o)
	must(t, err)
	return file.Bytes()
}

func mustImport(t testing.TB, file []byte, o ImportOptions) *ImportResult {
	t.Helper()
	result, err := Import(t.Context(), bytes.NewReader(file), o)
	must(t, err)
	return result
}

func (c *company) secrets(t testing.TB, n int) dlms.Secrets {
	t.Helper()
	m, err := c.vault.Meter(t.Context(), catest.Title(n))
	must(t, err)
	return m.Secrets()
}

func guekPackage(n int, certificates ...*cert.Certificate) *pskc.Package {
	return &pskc.Package{
		Serial: catest.Title(n).String(), KeyID: keyID(catest.Title(n), vault.GUEK),
		Secret: pskc.Secret{Value: secretsOf(n).GUEK}, Start: time.Now(), Certificates: derOf(certificates),
	}
}

// sign writes a validly signed file with any content, as a faulty exporter would.
func (c *company) sign(t testing.TB, recipient *cert.Certificate, version string, packages ...*pskc.Package) []byte {
	t.Helper()
	each := func(yield func(*pskc.Package, error) bool) {
		for _, p := range packages {
			if !yield(p, nil) {
				return
			}
		}
	}
	var file bytes.Buffer
	must(t, pskc.Write(&file, each, pskc.WriteOptions{
		Recipient: recipient, Signer: c.key, SignerCertificates: [][]byte{c.cert.Raw()},
		Description: pskc.Description{Version: version, Lot: testLot, Created: time.Now(), Certificates: derOf(c.cas)},
	}))
	return file.Bytes()
}
