package ca

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"regexp"
	"slices"

	"github.com/dlmsca/dlmsca/cert"
	"github.com/dlmsca/dlmsca/internal/durable"
	"github.com/dlmsca/dlmsca/internal/hint"
	"github.com/dlmsca/dlmsca/internal/input"
	"github.com/dlmsca/dlmsca/store"
)

// A CA's name becomes a file's, also where case does not count and on Windows.
var (
	namePattern = regexp.MustCompile(`^[a-z0-9][a-z0-9_-]{0,47}$`)
	deviceName  = regexp.MustCompile(`^(con|prn|aux|nul|com[0-9]|lpt[0-9])$`)
)

// checkNewName refuses a name that is taken, or unfit for a file.
func (p *PKI) checkNewName(r *roster, name string) error {
	if err := checkName(name); err != nil {
		return err
	}
	if a := r.find(name); a != nil {
		_ = p.folder.writeCertificateFile(a) // this may be the repeat of a command that was cut off
		return refuse(NameTaken, "there is a CA %q already (%s)", name, a.State).fix("choose another name; dlmsca ca list shows the CAs")
	}
	// The file is written after the commit, so it is no leftover of a crash.
	if _, err := os.Lstat(p.folder.certPath(name)); err == nil {
		return refuse(NameTaken, "%s exists, though the store knows no CA %q", p.folder.certPath(name), name).
			fix("choose another name; if the store was restored, dlmsca ca adopt takes that CA back in")
	}
	return nil
}

func checkName(name string) error {
	if !namePattern.MatchString(name) || deviceName.MatchString(name) {
		return hint.With(fmt.Errorf("%.64q cannot name a CA, since that name also names its files", name),
			"use up to 48 small letters, digits, - and _, beginning with a letter or digit, and no Windows device such as con")
	}
	return nil
}

// freeName returns base, or else the first of base-2, base-3 and so on that is
// free, and its number.
func (p *PKI) freeName(r *roster, base string, first int) (string, int) {
	for n := first; ; n++ {
		name := base
		if n > 1 {
			name = fmt.Sprintf("%s-%d", base, n)
		}
		if _, err := os.Lstat(p.folder.certPath(name)); err != nil && r.find(name) == nil {
			return name, n
		}
	}
}

// openToFound is Open for a call that may found the PKI. Without a store, the
// first reform creates one.
func openToFound(ctx context.Context, dir string, opts Options) (*PKI, *roster, error) {
	p, err := Open(ctx, dir, opts)
	if err == nil {
		r, err := p.roster(ctx)
		if err != nil {
			_ = p.Close() // err is what matters
			return nil, nil, err
		}
		return p, r, nil
	} else if !errors.Is(err, store.ErrMissing) {
		return nil, nil, err
	}
	// A new store beside old keys would let their next CRL undo every revocation.
	for _, folder := range []string{"keys", "certs"} {
		if entries, _ := os.ReadDir(filepath.Join(dir, folder)); len(entries) > 0 {
			return nil, nil, hint.With(errOccupied(dir, filepath.Join(dir, folder, entries[0].Name())),
				"choose another folder with --dir; if the store is lost, see dlmsca store restore --help")
		}
	}
	return newPKI(dir, opts), &roster{}, nil
}

func errOccupied(dir, path string) error {
	return fmt.Errorf("%s already holds a PKI, or part of one: %s: %w", dir, path, fs.ErrExist)
}

func (p *PKI) createStore(ctx context.Context) error {
	if err := durable.MkdirAll(p.folder.Dir, 0o755); err != nil {
		return err
	}
	return p.connect(ctx, store.Create)
}

// writeKeyFile must run under the store's lock, once the CA's name is known to be
// free. An existing file is then left over from a crash, and is moved aside.
func (f pkiFolder) writeKeyFile(ref string, data []byte) (aside string, err error) {
	path := f.pathOf(ref)
	if err := durable.MkdirAll(filepath.Dir(path), 0o700); err != nil {
		return "", err
	}
	return durable.Supersede(path, data, 0o600)
}

// linkInfix joins the names in a link certificate's file. No name has a dot.
const linkInfix = ".by."

// writeCertificateFiles brings certs up to the store, which holds what counts.
func (f pkiFolder) writeCertificateFiles(r *roster) error {
	for _, a := range r.all {
		if err := f.writeCertificateFile(a); err != nil {
			return err
		}
		for _, link := range a.linkCerts {
			if issuer := r.issuerOfCA(link); issuer != nil {
				if err := writeCertificate(f.certPath(a.Name+linkInfix+issuer.Name), link, a.Earlier); err != nil {
					return err
				}
			}
		}
	}
	return nil
}

func (f pkiFolder) writeCertificateFile(a *authority) error {
	if a.cert == nil {
		return nil
	}
	return writeCertificate(f.certPath(a.Name), a.cert, a.Earlier)
}

// writeCertificate writes a file that is missing, or that holds one of the
// earlier certificates. Any other is newer than c, or somebody's own.
func writeCertificate(path string, c *cert.Certificate, earlier [][]byte) error {
	if _, err := os.Lstat(path); err == nil {
		data, _ := input.ReadFile(path, nil, input.Certificate.FileLimit())
		if old, _ := cert.Decode(data); old == nil || !among(earlier, old[0]) {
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

func among(list [][]byte, c *cert.Certificate) bool {
	return slices.ContainsFunc(list, func(der []byte) bool { return bytes.Equal(der, c.Raw()) })
}

// checkCertificateFile guards against a folder put together from two PKIs. The
// store holds the certificate that counts, but people hand out the file.
func (f pkiFolder) checkCertificateFile(a *authority) error {
	path := f.certPath(a.Name)
	data, err := input.ReadFile(path, nil, input.Certificate.FileLimit())
	if errors.Is(err, fs.ErrNotExist) {
		return nil
	} else if err != nil {
		return err
	}
	certificates, err := cert.Decode(data)
	if err == nil {
		if key, _ := certificates[0].PublicKey(); !a.key.Equal(key) {
			err = fmt.Errorf("the certificate does not match the key of CA %q in the store", a.Name)
		}
	}
	if err != nil {
		return input.FileError(path, hint.With(err, "move it away: the CA writes it anew when it next signs"))
	}
	return nil
}

// A pkiFolder is a PKI's folder.
type pkiFolder struct{ Dir string }

// pathOf returns the path of a file that is named with slashes, as in a backup.
func (f pkiFolder) pathOf(name string) string { return filepath.Join(f.Dir, filepath.FromSlash(name)) }

// certPath returns the path of a CA's certificate.
func (f pkiFolder) certPath(name string) string { return filepath.Join(f.Dir, "certs", name+".pem") }

// crlPath returns the path of a CA's newest CRL.
func (f pkiFolder) crlPath(name string) string { return filepath.Join(f.Dir, "crls", name+".crl") }
