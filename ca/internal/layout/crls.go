package layout

import (
	"errors"
	"io/fs"
	"path/filepath"

	"github.com/dlmsca/dlmsca/crl"
	"github.com/dlmsca/dlmsca/internal/durable"
	"github.com/dlmsca/dlmsca/internal/input"
)

// WriteCRL replaces crls/NAME.crl.
func (f Folder) WriteCRL(name string, list *crl.List) error {
	path := f.CRLPath(name)
	if err := durable.MkdirAll(filepath.Dir(path), 0o755); err != nil {
		return err
	}
	return durable.Replace(path, list.Raw(), 0o644)
}

// ReadCRLFile returns the content of a CRL file, or nil if there is no file.
func ReadCRLFile(path string) ([]byte, error) {
	data, err := input.ReadFile(path, nil, input.CRL.FileLimit())
	if errors.Is(err, fs.ErrNotExist) {
		return nil, nil
	}
	return data, err
}
