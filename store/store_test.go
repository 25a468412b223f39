package store_test

import (
	"path/filepath"
	"testing"

	"github.com/dlmsca/dlmsca/internal/test/storetest"
	"github.com/dlmsca/dlmsca/store"
)

func newPath(t testing.TB) string { return filepath.Join(t.TempDir(), store.FileName) }

func TestContract(t *testing.T) {
	storetest.Run(t, storetest.Subject{NewLocation: newPath, Downgrade: downgrade, Large: true})
}
