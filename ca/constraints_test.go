package ca_test

import (
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/x509"
	"crypto/x509/pkix"
	"os"
	"path/filepath"
	"testing"
	"time"

	"golang.org/x/crypto/cryptobyte/asn1"

	"github.com/dlmsca/dlmsca/ca"
	"github.com/dlmsca/dlmsca/cert"
	"github.com/dlmsca/dlmsca/chain"
	"github.com/dlmsca/dlmsca/internal/der"
	"github.com/dlmsca/dlmsca/internal/test/catest"
	"github.com/dlmsca/dlmsca/internal/test/storetest"
	"github.com/dlmsca/dlmsca/internal/test/testenv"
	"github.com/dlmsca/dlmsca/keys"
)

// adoptRootExcluding adopts a root, made by crypto/x509, whose name constraints
// exclude an organization.
func adoptRootExcluding(t *testing.T, organization string) (*ca.PKI, *ca.Result) {
	name := cert.NewName(cert.NewAttribute(cert.OIDOrganization(), organization))
	excluded := der.Sequence(der.Element(der.Explicit(1), der.Sequence(der.Element(asn1.Tag(4).Constructed().ContextSpecific(), name.Raw()))))
	template := &x509.Certificate{
		Subject: pkix.Name{CommonName: "Old CA"}, NotBefore: time.Now().Add(-year), NotAfter: time.Now().Add(50 * year),
		IsCA: true, BasicConstraintsValid: true, KeyUsage: x509.KeyUsageCertSign | x509.KeyUsageCRLSign,
		ExtraExtensions: []pkix.Extension{{Id: []int{2, 5, 29, 30}, Critical: true, Value: excluded}},
	}
	key, err := ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
	storetest.Must(t, err)
	raw, err := x509.CreateCertificate(rand.Reader, template, template, key.Public(), key)
	storetest.Must(t, err)
	root, err := cert.Parse(raw)
	storetest.Must(t, err)
	keyFile, err := x509.MarshalPKCS8PrivateKey(key)
	storetest.Must(t, err)
	keyPath := filepath.Join(t.TempDir(), "ca.key")
	storetest.Must(t, os.WriteFile(keyPath, keyFile, 0o600))

	dir := t.TempDir()
	adopted, err := ca.Adopt(t.Context(), dir, ca.Options{}, ca.AdoptOptions{Name: "old", Certificates: []*cert.Certificate{root}, Key: keyPath, NoPassphrase: true})
	storetest.Must(t, err)
	return catest.Open(t, dir, ca.Options{}), adopted
}

func TestAnAdoptedRootKeepsItsNameConstraints(t *testing.T) {
	pki, adopted := adoptRootExcluding(t, "Rival")
	request := meter(t, 1)
	request.Template = customTemplate(t, "extends: meter-datasign\nsubject: {organization: Rival}")
	refused(t, pki, request, ca.BadChain, "is excluded by")

	request.Template = customTemplate(t, "extends: meter-datasign\nsubject: {organization: Acme}")
	issued := catest.Issue(t, pki, request)
	_, err := chain.Verify(issued.Certificate, chain.Options{Anchors: []*cert.Certificate{adopted.Certificate}})
	storetest.Must(t, err)
}

func TestANameInACodePageCreatesNoCA(t *testing.T) {
	const windows1251 = "\xC7\xE0\xE2\xEE\xE4"
	key := ca.KeyOptions{NoPassphrase: true}
	dir := filepath.Join(t.TempDir(), "pki")
	_, err := ca.Init(t.Context(), dir, ca.InitOptions{Name: windows1251, Key: key})
	testenv.WantError(t, err, "is not valid UTF-8")
	_, err = ca.RequestCA(t.Context(), dir, ca.Options{}, ca.NewCA{Name: "f", CommonName: windows1251, Key: key})
	testenv.WantError(t, err, "is not valid UTF-8")
	if _, err := os.Stat(dir); err == nil {
		t.Error("the folder was created")
	}
	_, err = catest.New(t, keys.P256).Rollover(t.Context(), "sub", ca.RolloverOptions{Successor: ca.NewCA{CommonName: windows1251, Key: key}})
	testenv.WantError(t, err, "is not valid UTF-8")
}
