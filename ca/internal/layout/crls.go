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
	file, err := f.PrepareCRL(name, list)
	if err != nil {
		return err
	}
	return file.Commit()
}

// PrepareCRL does the slow part of [Folder.WriteCRL]. The caller commits or aborts the file.
func (f Folder) PrepareCRL(name string, list *crl.List) (*durable.File, error) {
	path := f.CRLPath(name)
	if err := durable.MkdirAll(filepath.Dir(path), 0o755); err != nil {
		return nil, err
	}
	file, err := durable.Create(path, 0o644)
	if err != nil {
		return nil, err
	}
	_, _ = file.Write(list.Raw()) // Sync returns its error.
	if err := file.Sync(); err != nil {
		file.Abort()
		return nil, err
	}
	return file, nil
}

// ReadCRLFile returns the content of a CRL file, or nil if there is no file.
func ReadCRLFile(path string) ([]byte, error) {
	data, err := input.ReadFile(path, nil, input.CRL.FileLimit())
	if errors.Is(err, fs.ErrNotExist) {
		return nil, nil
	}
	return data, err
}
