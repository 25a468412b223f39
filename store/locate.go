package store

import (
	"errors"
	"fmt"
	"io/fs"
	"path/filepath"
	"strings"

	"github.com/dlmsca/dlmsca/internal/hint"
	"github.com/dlmsca/dlmsca/internal/input"
	"github.com/dlmsca/dlmsca/internal/storedriver"
)

// The files by which a PKI folder holds its store, or names it.
const (
	FileName    = "store.db"
	URLFileName = "store.url"
)

// Locate returns the location of a PKI folder's store: the URL in its file
// store.url if there is one, and otherwise the path of its store.db.
func Locate(dir string) (string, error) {
	path := filepath.Join(dir, URLFileName)
	data, err := input.ReadFile(path, nil, 8<<10)
	if errors.Is(err, fs.ErrNotExist) {
		return filepath.Join(dir, FileName), nil
	}
	if err != nil {
		return "", err
	}
	text, err := input.Text(data)
	location := strings.TrimSpace(text)
	if err != nil || storedriver.Scheme(location) == "" || strings.Contains(location, "\n") {
		return "", hint.With(fmt.Errorf("%s: this is not a database's URL", path), "it must hold one line such as postgres://USER@HOST/DATABASE")
	}
	return location, nil
}

func errMoved(to string) error {
	return hint.Suggest(fmt.Errorf("%w: it is being moved to %s", ErrUnavailable, to), hint.FinishStoreMove)
}
