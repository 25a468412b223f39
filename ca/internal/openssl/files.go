package openssl

import (
	"cmp"
	"context"
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"regexp"

	"github.com/dlmsca/dlmsca/ca/internal/records"
	"github.com/dlmsca/dlmsca/cert"
	"github.com/dlmsca/dlmsca/chain"
	"github.com/dlmsca/dlmsca/crl"
	"github.com/dlmsca/dlmsca/internal/input"
	"github.com/dlmsca/dlmsca/internal/osfile"
	"github.com/dlmsca/dlmsca/keys"
)

var searchedFile = regexp.MustCompile(`(?i)\.(pem|crt|cer|der|p7b|crl)$`)

// defaultFolder returns the default folder of the certificates, if it exists beside
// the index. A certificate cannot be added to its record later, and without it a
// key that was revoked as compromised could be certified again.
func defaultFolder(index string) string {
	if index == "" {
		return ""
	}
	dir := filepath.Dir(index)
	for _, known := range []struct{ marker, search string }{
		{"newcerts", "newcerts"},
		{"issued", "."}, // easy-rsa moves what it revokes or renews to other folders
	} {
		if info, err := os.Stat(filepath.Join(dir, known.marker)); err == nil && info.IsDir() {
			return filepath.Join(dir, known.search)
		}
	}
	return ""
}

func (inv *Inventory) searchFolder(ctx context.Context) error {
	if inv.Folder == "" {
		inv.Folder = defaultFolder(inv.Index)
	}
	if inv.Folder == "" {
		return nil
	}
	if info, err := os.Stat(inv.Folder); err != nil || !info.IsDir() {
		return input.FileError(inv.Folder, cmp.Or(err, errors.New("this is not a folder")))
	}
	inv.Key.Precompute()
	return fs.WalkDir(os.DirFS(inv.Folder), ".", func(name string, entry fs.DirEntry, err error) error {
		path := filepath.Join(inv.Folder, name)
		if err != nil || entry.IsDir() || !searchedFile.MatchString(name) {
			return cmp.Or(input.FileError(path, err), ctx.Err())
		}
		found := inv.readFile(path)
		for _, c := range found {
			if _, seen := inv.files[c.Serial()]; seen || !inv.issued(c) {
				continue
			}
			inv.files[c.Serial()] = certificateFile{path: path}
			if len(found) > 1 {
				inv.files[c.Serial()] = certificateFile{der: c.Raw()}
			}
		}
		return ctx.Err()
	})
}

// readFile returns the certificates in a file, and hands its CRLs to addCRL.
// A key or a CSR is no error. A file that cannot be read is noted for a warning.
func (inv *Inventory) readFile(path string) []*cert.Certificate {
	certificates, lists, err := readCertificatesAndCRLs(path)
	if err != nil {
		inv.unreadable[path] = true
	}
	for _, list := range lists {
		inv.addCRL(path, list)
	}
	return certificates
}

func readCertificatesAndCRLs(path string) (certificates []*cert.Certificate, lists []*crl.List, err error) {
	info, err := os.Stat(path)
	if err != nil || !osfile.IsFile(info) {
		return nil, nil, err
	}
	data, err := input.ReadFile(path, nil, input.BundleLimit)
	if err != nil {
		return nil, nil, err
	}
	objects, err := input.Decode(data)
	if err != nil {
		return nil, nil, err
	}
	for _, object := range objects {
		switch object.Kind {
		case input.Certificate:
			c, err := cert.Parse(object.DER)
			if err != nil {
				return nil, nil, err
			}
			certificates = append(certificates, c)
		case input.CRL:
			list, err := crl.Parse(object.DER)
			if err != nil {
				return nil, nil, err
			}
			lists = append(lists, list)
		default:
		}
	}
	return certificates, lists, nil
}

// issued reports whether the CA issued c for a key other than its own. A signature
// with an unsupported algorithm, such as SHA-1, is accepted unverified.
func (inv *Inventory) issued(c *cert.Certificate) bool {
	return chain.SameName(c.Issuer(), inv.Cert.Subject()) && !records.SameKey(c, inv.Cert) && !errors.Is(c.CheckSignature(inv.Key), keys.ErrSignature)
}
