//go:build unix

package store_test

import (
	"errors"
	"os"
	"os/signal"
	"path/filepath"
	"syscall"
	"testing"

	"github.com/dlmsca/dlmsca/internal/test/storetest"
	"github.com/dlmsca/dlmsca/internal/test/testenv"
	"github.com/dlmsca/dlmsca/store"
)

// confine sets a job's limits, and returns the store's path within them.
func confine(job, path string) (string, error) {
	switch {
	case job == "fill the disk":
		signal.Ignore(syscall.SIGXFSZ)
		return path, syscall.Setrlimit(syscall.RLIMIT_FSIZE, &syscall.Rlimit{Cur: 1 << 20, Max: 1 << 20})
	case job == "read only" && os.Geteuid() == 0: // root may write anywhere
		return filepath.Base(path), errors.Join(os.Chdir(filepath.Dir(path)), syscall.Setuid(65534))
	}
	return path, nil
}

func TestFullDisk(t *testing.T) {
	path := newPath(t)
	s := storetest.Found(t, path)
	count, said := startChild(t, "fill the disk", path).rest(0)
	testenv.WantError(t, errors.New(said), path, "cannot write the store", "file too large")
	if n := storetest.Sound(t, s).Certificates; n != count || n == 0 {
		t.Errorf("%d certificates after %d were acknowledged", n, count)
	}
	storetest.Fill(t, s, int(count), 30, 30)
}

func TestReadOnlyFolder(t *testing.T) {
	path := newPath(t)
	storetest.Must(t, storetest.Found(t, path).Close())
	storetest.Must(t, errors.Join(os.Remove(path+".lock"), os.Chmod(path, 0o444), os.Chmod(filepath.Dir(path), 0o555)))
	defer func() { storetest.Must(t, os.Chmod(filepath.Dir(path), 0o700)) }()
	reader := startChild(t, "read only", path)
	if got := reader.line(); got != "2 [] <nil>" {
		t.Errorf("the check says %q", got)
	}
	testenv.WantError(t, errors.New(reader.line()), "store.db", "permission denied")
}

func TestFileDeletedWhileOpen(t *testing.T) {
	path := newPath(t)
	s := storetest.Found(t, path)
	storetest.Must(t, os.Remove(path))
	storetest.Want(t, s.Update(t.Context(), func(tx *store.Tx) error { _, err := addNext(tx, 1); return err }), store.ErrMissing)
}
