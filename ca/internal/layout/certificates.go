package layout

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"

	"github.com/dlmsca/dlmsca/ca/internal/hierarchy"
	"github.com/dlmsca/dlmsca/ca/internal/records"
	"github.com/dlmsca/dlmsca/cert"
	"github.com/dlmsca/dlmsca/internal/durable"
	"github.com/dlmsca/dlmsca/internal/hint"
	"github.com/dlmsca/dlmsca/internal/input"
)

// LinkInfix joins the names in a link certificate's file. No name has a dot.
const LinkInfix = ".by."

// WriteCertificateFiles brings certs up to the store, which holds what counts.
func (f Folder) WriteCertificateFiles(cas *hierarchy.Hierarchy) error {
	for _, a := range cas.All {
		if err := f.WriteCertificateFile(a); err != nil {
			return err
		}
		for _, link := range a.LinkCerts {
			if issuer := cas.IssuerOfCA(link); issuer != nil {
				if err := writeCertificate(f.CertPath(a.Name+LinkInfix+issuer.Name), link, a.Earlier); err != nil {
					return err
				}
			}
		}
	}
	return nil
}

func (f Folder) WriteCertificateFile(a *hierarchy.Authority) error {
	if a.Cert == nil {
		return nil
	}
	return writeCertificate(f.CertPath(a.Name), a.Cert, a.Earlier)
}

// writeCertificate writes a file that is missing, or that holds one of the
// earlier certificates. Any other is newer than c, or somebody's own.
func writeCertificate(path string, c *cert.Certificate, earlier [][]byte) error {
	if _, err := os.Lstat(path); err == nil {
		data, _ := input.ReadFile(path, nil, input.Certificate.FileLimit())
		if old, _ := cert.Decode(data); old == nil || !records.ContainsDER(earlier, old[0]) {
			return nil
		}
	}
	if err := durable.MkdirAll(filepath.Dir(path), 0o755); err != nil {
		return err
	}
	if _, err := durable.Supersede(path, c.PEM(), 0o644); !errors.Is(err, fs.ErrExist) { // another process was first
		return err
	}
	return nil
}

// CheckCertificateFile guards against a folder put together from two PKIs. The
// store holds the certificate that counts, but people hand out the file.
func (f Folder) CheckCertificateFile(a *hierarchy.Authority) error {
	path := f.CertPath(a.Name)
	data, err := input.ReadFile(path, nil, input.Certificate.FileLimit())
	if errors.Is(err, fs.ErrNotExist) {
		return nil
	} else if err != nil {
		return err
	}
	certificates, err := cert.Decode(data)
	if err == nil {
		if key, _ := certificates[0].PublicKey(); !a.Key.Equal(key) {
			err = fmt.Errorf("the certificate does not match the key of CA %q in the store", a.Name)
		}
	}
	if err != nil {
		return input.FileError(path, hint.With(err, "move it away: the CA writes it anew when it next signs"))
	}
	return nil
}

func ReadCACertificate(path string) *cert.Certificate {
	data, _ := input.ReadFile(path, nil, input.Certificate.FileLimit())
	if found, err := cert.Decode(data); err == nil && found[0].IsCA() {
		return found[0]
	}
	return nil
}
