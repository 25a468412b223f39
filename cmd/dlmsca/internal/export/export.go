// Package export writes certificates and keys as other software loads them.
package export

import (
	"bytes"
	"crypto/x509"
	"errors"
	"fmt"
	"os"
	"path/filepath"

	"software.sslmate.com/src/go-pkcs12"

	"github.com/dlmsca/dlmsca/cert"
	"github.com/dlmsca/dlmsca/internal/durable"
	"github.com/dlmsca/dlmsca/internal/hint"
	"github.com/dlmsca/dlmsca/keys"
	"github.com/dlmsca/dlmsca/profiles"
)

// iterations is what OWASP asks of PBKDF2 with SHA-256.
const iterations = 600_000

// PKCS12 returns a key with its certificate and those above it, under AES-256
// and PBKDF2. An empty password still gives that form, since more readers take
// it than one without encryption.
func PKCS12(key *keys.PrivateKey, chain []*cert.Certificate, password []byte) ([]byte, error) {
	if key.Suite() == keys.GOST {
		return nil, hint.With(errors.New("PKCS#12 is written for P-256 and P-384 keys, not for GOST"), "use --format pem, beside the key's own file")
	}
	pkcs8, err := key.Marshal()
	if err != nil {
		return nil, err
	}
	defer clear(pkcs8)
	private, err := x509.ParsePKCS8PrivateKey(pkcs8)
	if err != nil {
		return nil, err
	}
	// The encoder reads only Raw, and crypto/x509 cannot parse all that we issue.
	raw := make([]*x509.Certificate, len(chain))
	for i, c := range chain {
		raw[i] = &x509.Certificate{Raw: c.Raw()}
	}
	return pkcs12.Modern2023.WithIterations(iterations).Encode(private, raw[0], raw[1:], string(password))
}

// A Gurux gathers the files of a Gurux client: D, A or T for the purpose, and
// the system title. The zero Gurux is empty.
type Gurux struct {
	slots map[slot]entry
}

type slot struct {
	name  string
	suite keys.Suite
}

type entry struct {
	cert *cert.Certificate
	key  *keys.PrivateKey
}

// Add gives a certificate its file, in place of an earlier one of that title,
// purpose and suite. The key may be nil.
func (g *Gurux) Add(c *cert.Certificate, key *keys.PrivateKey) error {
	prefix := map[cert.KeyUsage]string{
		profiles.DataSign.KeyUsage(): "D", profiles.KeyAgree.KeyUsage(): "A", profiles.TLS.KeyUsage(): "T",
	}[c.KeyUsage()]
	title, err := c.Title()
	if err != nil || prefix == "" {
		return errors.New("a Gurux folder holds only signing, key agreement and TLS certificates with a system title")
	}
	public, err := c.PublicKey()
	if err != nil || public.Suite() != keys.P256 && public.Suite() != keys.P384 {
		return errors.New("a Gurux folder holds only P-256 and P-384 certificates")
	}
	if g.slots == nil {
		g.slots = map[slot]entry{}
	}
	g.slots[slot{prefix + title.String() + ".pem", public.Suite()}] = entry{c, key}
	return nil
}

// Holds reports whether the key is that of a certificate which has its file.
func (g *Gurux) Holds(key *keys.PrivateKey) bool {
	for _, e := range g.slots {
		if e.key == key {
			return true
		}
	}
	return false
}

// folders returns where a suite's files go. For P-384 the Gurux library looks
// in one place and its examples in another.
func folders(dir, kind string, suite keys.Suite) []string {
	if suite == keys.P384 {
		return []string{filepath.Join(dir, kind+"384"), filepath.Join(dir, kind, "384")}
	}
	return []string{filepath.Join(dir, kind)}
}

// Write puts the files in dir, the keys unencrypted. It returns the number of
// certificates, and the new names of other keys that were in the way.
func (g *Gurux) Write(dir string) (count int, asides []string, err error) {
	certificates, secrets := map[string]map[string][]byte{}, map[string][]byte{}
	for s, e := range g.slots {
		for _, folder := range folders(dir, "Certificates", s.suite) {
			if certificates[folder] == nil {
				certificates[folder] = map[string][]byte{}
			}
			certificates[folder][s.name] = e.cert.PEM()
		}
		if e.key == nil {
			continue
		}
		for _, folder := range folders(dir, "Keys", s.suite) {
			if secrets[filepath.Join(folder, s.name)], err = e.key.PEM(nil); err != nil {
				return 0, nil, fmt.Errorf("the key for %s: %w", s.name, err)
			}
		}
	}
	for folder, files := range certificates {
		if err := durable.MkdirAll(folder, 0o755); err != nil {
			return 0, nil, err
		}
		if err := durable.ReplaceAll(folder, files, 0o644); err != nil {
			return 0, nil, err
		}
	}
	for path, data := range secrets {
		if old, _ := os.ReadFile(path); bytes.Equal(old, data) {
			continue
		}
		if err := durable.MkdirAll(filepath.Dir(path), 0o700); err != nil {
			return 0, asides, err
		}
		aside, err := durable.Supersede(path, data, 0o600)
		if err != nil {
			return 0, asides, err
		} else if aside != "" {
			asides = append(asides, aside)
		}
	}
	return len(g.slots), asides, nil
}
