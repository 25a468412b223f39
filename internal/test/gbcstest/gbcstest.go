// Package gbcstest gives tests the messages and keys of the DCC's reference test data
// from the corpus, and makes keys and certificates for tests that need no corpus.
package gbcstest

import (
	"path/filepath"
	"strings"
	"testing"
	"time"

	"golang.org/x/crypto/cryptobyte/asn1"

	"github.com/dlmsca/dlmsca/cert"
	"github.com/dlmsca/dlmsca/dlms"
	"github.com/dlmsca/dlmsca/internal/der"
	"github.com/dlmsca/dlmsca/internal/test/testenv"
	"github.com/dlmsca/dlmsca/keys"
	"github.com/dlmsca/dlmsca/systitle"
)

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// Table returns the rows of a table by their first column, without that column.
func Table(t testing.TB, name string) map[string][]string {
	text := strings.TrimSpace(string(testenv.ReadFile(t, testenv.Corpus(t, "gbcs", name))))
	rows := map[string][]string{}
	for _, line := range strings.Split(text, "\n")[1:] {
		cells := strings.Split(line, "\t")
		rows[cells[0]] = cells[1:]
	}
	return rows
}

// Keys returns the private keys whose names match a pattern, such as 90b3d51f30010000-ka.
func Keys(t testing.TB, pattern string) (all []*keys.PrivateKey) {
	for _, path := range testenv.CorpusFiles(t, filepath.Join("gbcs", "keys", pattern+".key")) {
		key, err := keys.DecodePrivateKey(testenv.ReadFile(t, path), nil)
		must(t, err)
		all = append(all, key)
	}
	return all
}

// Certificates is like [Keys] for certificates.
func Certificates(t testing.TB, pattern string) (all []*cert.Certificate) {
	for _, path := range testenv.CorpusFiles(t, filepath.Join("gbcs", "keys", pattern+".pem")) {
		certificates, err := cert.Decode(testenv.ReadFile(t, path))
		must(t, err)
		all = append(all, certificates...)
	}
	return all
}

// AllKeys returns options with every key and certificate of the reference data.
func AllKeys(t testing.TB) dlms.OpenOptions {
	return dlms.OpenOptions{Keys: Keys(t, "*"), Certificates: Certificates(t, "*")}
}

// A CA signs certificates that never expire. All CAs have the same name.
type CA struct {
	Certificate *cert.Certificate
	key         *keys.PrivateKey
}

var caName = cert.NewName(cert.NewAttribute(cert.OIDCommonName(), "Test issuer"))

// NewCA returns a self-signed CA.
func NewCA(t testing.TB) *CA {
	key, err := keys.Generate(keys.P256)
	must(t, err)
	ca := &CA{key: key}
	isCA := der.Sequence(der.Element(asn1.BOOLEAN, []byte{0xFF}))
	ca.Certificate = ca.sign(t, caName, key, cert.KeyCertSign, cert.Extension{ID: cert.OIDBasicConstraints(), Critical: true, Value: isCA})
	return ca
}

// NewKey returns a new key and its certificate.
func (ca *CA) NewKey(t testing.TB, title systitle.Title, usage cert.KeyUsage) (*keys.PrivateKey, *cert.Certificate) {
	key, err := keys.Generate(keys.P256)
	must(t, err)
	name := cert.NewName(cert.NewAttribute(cert.OIDCommonName(), title.String()))
	keyID := der.Element(asn1.OCTET_STRING, key.Public().Point()[:8])
	return key, ca.sign(t, name, key, usage, cert.Extension{ID: cert.OIDSubjectKeyID(), Value: keyID})
}

// NewKey returns a new key, and its certificate from a new CA.
func NewKey(t testing.TB, title systitle.Title, usage cert.KeyUsage) (*keys.PrivateKey, *cert.Certificate) {
	return NewCA(t).NewKey(t, title, usage)
}

func (ca *CA) sign(t testing.TB, subject cert.Name, key *keys.PrivateKey, usage cert.KeyUsage, extension cert.Extension) *cert.Certificate {
	algorithm := keys.P256.Algorithm()
	tbs, err := cert.Draft{
		Serial: cert.SerialFromBytes([]byte{1}), Algorithm: algorithm, Issuer: caName, Subject: subject,
		NotBefore: time.Unix(0, 0), NotAfter: cert.Indefinite(), PublicKey: key.Public().Marshal(),
		Extensions: cert.Extensions{{ID: cert.OIDKeyUsage(), Critical: true, Value: der.Flags(uint16(usage))}, extension},
	}.Marshal()
	must(t, err)
	signature, err := ca.key.Sign(tbs)
	must(t, err)
	certificate, err := cert.Assemble(tbs, algorithm, signature)
	must(t, err)
	return certificate
}
