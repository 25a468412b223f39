package durable

import (
	"errors"
	"os"
	"path/filepath"
	"syscall"
	"testing"
)

// Linux accepts writes to /dev/null but refuses to sync it. So Commit fails
// here only if it really asks the kernel for a sync, before the rename.
func TestAFileIsSyncedBeforeItAppears(t *testing.T) {
	dir := t.TempDir()
	path := filepath.Join(dir, "key")
	check(t, WriteNew(path, []byte("old"), 0o600))
	f, err := Create(path, 0o600)
	check(t, err)
	defer f.Abort()
	check(t, f.f.Close())
	f.f, err = os.OpenFile(os.DevNull, os.O_WRONLY, 0)
	check(t, err)

	_, err = f.Write([]byte("new"))
	check(t, err)
	if err := f.Commit(); !errors.Is(err, syscall.EINVAL) {
		t.Errorf("Commit returned %v, want the error of the sync", err)
	}
	wantFiles(t, dir, map[string]string{"key": "old"})
}
