package ca

import (
	"errors"
	"io/fs"
	"os"
	"path/filepath"

	"github.com/dlmsca/dlmsca/crl"
	"github.com/dlmsca/dlmsca/internal/durable"
	"github.com/dlmsca/dlmsca/internal/input"
)

func (f pkiFolder) writeCRL(name string, list *crl.List) error {
	path := f.crlPath(name)
	if err := durable.MkdirAll(filepath.Dir(path), 0o755); err != nil {
		return err
	}
	return durable.Replace(path, list.Raw(), 0o644)
}

// readCRLFile returns the content of a CRL file, or nil if there is no file.
func readCRLFile(path string) ([]byte, error) {
	data, err := input.ReadFile(path, nil, input.CRL.FileLimit())
	if errors.Is(err, fs.ErrNotExist) {
		return nil, nil
	}
	return data, err
}

// decodeCRL returns the CRL in a file's content if the CA has signed it, and
// otherwise nil. A damaged file proves nothing, and the next CRL replaces it.
func (a *authority) decodeCRL(data []byte) *crl.List {
	lists, _ := crl.Decode(data)
	if len(lists) == 0 || lists[0].CheckSignature(a.key) != nil {
		return nil
	}
	return lists[0]
}

// sameVersion reports whether a file is unchanged between two calls of [os.Stat].
func sameVersion(before, after fs.FileInfo) bool {
	return before != nil && before.Size() == after.Size() && before.ModTime().Equal(after.ModTime()) && os.SameFile(before, after)
}
