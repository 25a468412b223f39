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

// LinkInfix joins the two CAs' names in the file name of a link certificate. A
// CA's name cannot contain a dot.
const LinkInfix = ".by."

// WriteCertificateFiles updates the folder certs from the store, which is
// authoritative.
func (f Folder) WriteCertificateFiles(cas *hierarchy.Hierarchy) error {
	for _, a := range cas.All {
		if err := f.WriteCertificateFile(a); err != nil {
			return err
		}
		for _, link := range a.LinkCerts {
			if issuer := cas.IssuerOf(link); issuer != nil {
				if err := writeCertificate(f.CertPath(a.Name+LinkInfix+issuer.Name), link, a.Earlier); err != nil {
					return err
				}
			}
		}
	}
	return nil
}

// WriteCertificateFile writes certs/NAME.pem if it is missing or outdated.
func (f Folder) WriteCertificateFile(a *hierarchy.Authority) error {
	if a.Cert == nil {
		return nil
	}
	return writeCertificate(f.CertPath(a.Name), a.Cert, a.Earlier)
}

// writeCertificate writes a file that is missing, or that holds one of the
// earlier certificates. Any other file is newer than c or a user's own, and stays.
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

// CheckCertificateFile detects a folder that was put together from two PKIs. The
// store is authoritative, but people distribute the file.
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
		return input.FileError(path, hint.With(err, "move it away: the CA writes it again when it next signs"))
	}
	return nil
}

// ReadCACertificate returns the CA certificate in a file, or nil if there is none.
func ReadCACertificate(path string) *cert.Certificate {
	data, _ := input.ReadFile(path, nil, input.Certificate.FileLimit())
	if found, err := cert.Decode(data); err == nil && found[0].IsCA() {
		return found[0]
	}
	return nil
}
