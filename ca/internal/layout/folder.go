package layout

import (
	"path/filepath"
	"slices"
	"strings"

	"github.com/dlmsca/dlmsca/internal/durable"
)

// A Folder is a PKI's folder.
type Folder struct{ Dir string }

// The folders that a backup holds beside the store. Whatever else is in a PKI's
// folder stays out: invocation counters, for example, must never be reset.
var (
	PublicFolders = []string{"certs", "crls"}
	SecretFolders = []string{"keys", "server"}
)

// Path returns the path of a file that is named with slashes, as in a backup.
func (f Folder) Path(name string) string { return filepath.Join(f.Dir, filepath.FromSlash(name)) }

// CertPath returns the path of a CA's certificate.
func (f Folder) CertPath(name string) string { return filepath.Join(f.Dir, "certs", name+".pem") }

// CRLPath returns the path of a CA's newest CRL.
func (f Folder) CRLPath(name string) string { return filepath.Join(f.Dir, "crls", name+".crl") }

// KeyRef is how the store names a CA's key file, wherever the folder is moved.
func KeyRef(name string) string { return "keys/" + name + ".pem" }

// InFolders reports whether a file, named with slashes, is in one of the folders.
func InFolders(name string, folders []string) bool {
	folder, _, ok := strings.Cut(name, "/")
	return ok && slices.Contains(folders, folder)
}

// WriteKeyFile writes a CA's key. It must run under the store's lock, once the
// CA's name is known to be free. An existing file is then left over from a crash.
// It is moved aside, and its new path is returned.
func (f Folder) WriteKeyFile(ref string, data []byte) (aside string, err error) {
	path := f.Path(ref)
	if err := durable.MkdirAll(filepath.Dir(path), 0o700); err != nil {
		return "", err
	}
	return durable.Supersede(path, data, 0o600)
}
