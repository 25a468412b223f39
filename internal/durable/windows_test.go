//go:build windows

package durable

import (
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"golang.org/x/sys/windows"

	"github.com/dlmsca/dlmsca/internal/hint"
	"github.com/dlmsca/dlmsca/internal/input"
	"github.com/dlmsca/dlmsca/internal/test/testenv"
)

// held makes a file, and keeps it from all others, as a scanner or Excel does.
func held(t *testing.T) (path string, release func()) {
	path = filepath.Join(t.TempDir(), "f")
	check(t, WriteNew(path, []byte("old"), 0o644))
	h, err := windows.CreateFile(windows.StringToUTF16Ptr(path), windows.GENERIC_READ, 0, nil, windows.OPEN_EXISTING, 0, 0)
	check(t, err)
	return path, func() { _ = windows.CloseHandle(h) }
}

func TestAFileInUseIsWaitedFor(t *testing.T) {
	t.Parallel()
	for name, use := range map[string]func(string) error{
		"replace": func(path string) error { return Replace(path, []byte("new"), 0o644) },
		"move":    func(path string) error { _, err := MoveAside(path); return err },
		"remove":  Remove,
		"read":    func(path string) error { _, err := input.ReadFile(path, nil, 10); return err },
	} {
		path, release := held(t)
		time.AfterFunc(300*time.Millisecond, release)
		if err := use(path); err != nil {
			t.Errorf("%s: %v", name, err)
		}
	}
}

func TestAFileInUseIsRefusedAtCreate(t *testing.T) {
	t.Parallel()
	path, release := held(t)
	_, err := Create(path, 0o644)
	release()
	if testenv.WantError(t, err, "cannot write "+path, "another program has it open"); !strings.Contains(hint.Of(err), "close it") {
		t.Errorf("the hint is %q", hint.Of(err))
	}
	wantFiles(t, filepath.Dir(path), map[string]string{"f": "old"})
}

func TestAFileOpenedMeanwhileStaysAsItWas(t *testing.T) {
	t.Parallel()
	path, release := held(t)
	release()
	f, err := Create(path, 0o644)
	check(t, err)
	reader, err := os.Open(path)
	check(t, err)
	testenv.WantError(t, f.Commit(), "cannot write "+path, "another program has it open")
	check(t, reader.Close())
	wantFiles(t, filepath.Dir(path), map[string]string{"f": "old"})
}

func TestWindowsRefusals(t *testing.T) {
	dir := t.TempDir()
	file := filepath.Join(dir, "f")
	check(t, WriteNew(file, []byte("old"), 0o644), Replace(os.DevNull, []byte("gone"), 0o644))
	testenv.WantError(t, WriteNew(filepath.Join(dir, "nul.key"), nil, 0o600), "nul.key names a device")
	testenv.WantError(t, WriteNew(file+":stream", nil, 0o600), "cannot hold ':'")
	testenv.WantError(t, Replace(file+".", nil, 0o600), "cannot end in a dot")
	testenv.WantError(t, Rename(file, filepath.Join(dir, "12:00.zip")), "cannot hold ':'")
	testenv.WantError(t, MkdirAll(filepath.Join(dir, "new", "aux"), 0o755), "aux names a device")
	testenv.WantError(t, WriteNew(filepath.Join(dir, "F"), nil, 0o644), "already exists")
	_, err := input.ReadFile(dir+`" --json`, nil, 10) // what "DIR\" --json comes to
	testenv.WantError(t, err, "cannot hold a quote")
	check(t, os.Chmod(file, 0o444))
	testenv.WantError(t, Replace(file, nil, 0o644), "it is read-only")
	wantFiles(t, dir, map[string]string{"f": "old"})
}
