//go:build unix

package batch

import (
	"bytes"
	"errors"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"syscall"
	"testing"
)

func TestAListedFileIsReadInFull(t *testing.T) {
	path := filepath.Join(t.TempDir(), "a.csr")
	content := bytes.Repeat([]byte("0123456789"), 300)
	// The file grows or shrinks after it was opened. io.ReadAll's first read is of 512 bytes.
	for _, sizes := range [][2]int{{0, 0}, {1, 1}, {512, 512}, {3000, 3000}, {0, 700}, {100, 101}, {512, 3000}, {3000, 100}} {
		if err := os.WriteFile(path, content[:sizes[0]], 0o600); err != nil {
			t.Fatal(err)
		}
		f, size, err := openListed(path)
		if err != nil || size != int64(sizes[0]) {
			t.Fatal(size, err)
		}
		errWrite := os.WriteFile(path, content[:sizes[1]], 0o600)
		got, errRead := io.ReadAll(f)
		if err := errors.Join(errWrite, errRead, f.Close()); err != nil || !bytes.Equal(got, content[:sizes[1]]) {
			t.Errorf("sizes %v: read %d bytes: %v", sizes, len(got), err)
		}
	}
}

func TestAListedFileMayHaveBeenReplaced(t *testing.T) {
	path := filepath.Join(t.TempDir(), "a.csr")
	if _, _, err := openListed(path); !errors.Is(err, fs.ErrNotExist) {
		t.Errorf("a missing file: %v", err)
	}
	if err := syscall.Mkfifo(path, 0o600); err != nil {
		t.Fatal(err)
	}
	if _, _, err := openListed(path); !errors.Is(err, errNotRegular) {
		t.Errorf("a pipe: %v", err)
	}
}
