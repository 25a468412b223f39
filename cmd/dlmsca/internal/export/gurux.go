package export

import (
	"bytes"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"

	"github.com/dlmsca/dlmsca/cert"
	"github.com/dlmsca/dlmsca/internal/durable"
	"github.com/dlmsca/dlmsca/keys"
	"github.com/dlmsca/dlmsca/profiles"
)

// A Gurux collects the certificate and key files of a Gurux client. A file's
// name is D (signing), A (key agreement) or T (TLS), followed by the system
// title. The zero Gurux is empty.
type Gurux struct {
	files map[fileID]keyPair
}

type fileID struct {
	name  string
	suite keys.Suite
}

type keyPair struct {
	cert *cert.Certificate
	key  *keys.PrivateKey
}

// Add adds a certificate, and its private key if that is among privateKeys. It
// replaces an earlier certificate of the same system title, purpose and suite.
func (g *Gurux) Add(c *cert.Certificate, privateKeys []*keys.PrivateKey) error {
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
	if g.files == nil {
		g.files = map[fileID]keyPair{}
	}
	added := keyPair{cert: c}
	if i := slices.IndexFunc(privateKeys, func(key *keys.PrivateKey) bool { return certifies(c, key) }); i >= 0 {
		added.key = privateKeys[i]
	}
	g.files[fileID{prefix + title.String() + ".pem", public.Suite()}] = added
	return nil
}

// Holds reports whether the key belongs to a certificate in the folder.
func (g *Gurux) Holds(key *keys.PrivateKey) bool {
	for _, e := range g.files {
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
// certificates, and the new paths of different keys that had the same file name.
func (g *Gurux) Write(dir string) (count int, movedKeys []string, err error) {
	certificates := map[string]map[string][]byte{} // by folder and file name
	secrets := map[string][]byte{}                 // by path
	for s, e := range g.files {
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
			return 0, movedKeys, err
		}
		aside, err := durable.Supersede(path, data, 0o600)
		if err != nil {
			return 0, movedKeys, err
		} else if aside != "" {
			movedKeys = append(movedKeys, aside)
		}
	}
	return len(g.files), movedKeys, nil
}
