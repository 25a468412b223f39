package durable

import (
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"testing"
	"time"
)

func scratchWithKey(t *testing.T, target string) *Scratch {
	t.Helper()
	s, err := NewScratch(target)
	if err != nil {
		t.Fatal(err)
	}
	longAgo := time.Now().Add(-time.Hour)
	check(t, MkdirAll(filepath.Join(s.Path, "keys"), 0o700), WriteNew(filepath.Join(s.Path, "keys", "sub.pem"), []byte("key"), 0o600))
	check(t, os.Chtimes(s.Path, longAgo, longAgo))
	return s
}

func TestNoScratchFolderIsLeftBehind(t *testing.T) {
	target := filepath.Join(t.TempDir(), "store.db")
	running := scratchWithKey(t, target)
	killed := scratchWithKey(t, target)
	check(t, killed.inUse.Close()) // as the system does when a process dies

	next := scratchWithKey(t, target)
	if _, err := os.Stat(killed.Path); !errors.Is(err, fs.ErrNotExist) {
		t.Errorf("the folder of a killed process stays: %v", err)
	}
	if _, err := os.Stat(filepath.Join(running.Path, "keys", "sub.pem")); err != nil {
		t.Errorf("the folder of a running process was removed: %v", err)
	}
	running.Remove()
	next.Remove()
	wantFiles(t, filepath.Dir(target), map[string]string{})
}
