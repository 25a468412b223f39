//go:build unix

package durable

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"syscall"
	"testing"
)

func wantMode(t *testing.T, path string, mask, want fs.FileMode) {
	t.Helper()
	info, err := os.Lstat(path)
	check(t, err)
	if info.Mode()&mask != want {
		t.Errorf("%s has mode %v, want %v", path, info.Mode(), want)
	}
}

func TestLinkStaysALink(t *testing.T) {
	dir := t.TempDir()
	link := filepath.Join(dir, "link")
	check(t, os.Symlink("target", link), WriteNew(link, []byte("1"), 0o600), Replace(link, []byte("2"), 0o644))
	if err := WriteNew(link, []byte("3"), 0o600); !errors.Is(err, fs.ErrExist) {
		t.Errorf("got %v", err)
	}
	wantFiles(t, dir, map[string]string{"link": "2", "target": "2"})
	wantMode(t, link, fs.ModeType, fs.ModeSymlink)
	wantMode(t, filepath.Join(dir, "target"), fs.ModePerm, 0o600)
}

func TestPipeIsWrittenTo(t *testing.T) {
	pipe := filepath.Join(t.TempDir(), "pipe")
	check(t, syscall.Mkfifo(pipe, 0o600))
	got := make(chan []byte)
	go func() {
		data, _ := os.ReadFile(pipe)
		got <- data
	}()
	check(t, WriteNew(pipe, []byte("data"), 0o644))
	if data := <-got; string(data) != "data" {
		t.Errorf("got %q", data)
	}
	wantMode(t, pipe, fs.ModeType, fs.ModeNamedPipe)
}

func TestRedirectedDescriptorIsAppendedTo(t *testing.T) {
	dir := t.TempDir()
	log, err := os.Create(filepath.Join(dir, "log"))
	check(t, err)
	defer log.Close()
	_, err = log.WriteString("1")
	check(t, err, Replace(fmt.Sprintf("/dev/fd/%d", log.Fd()), []byte("2"), 0o644))
	wantFiles(t, dir, map[string]string{"log": "12"})
}

func TestWithoutHardLinks(t *testing.T) {
	dir := t.TempDir()
	a, b, c := filepath.Join(dir, "a"), filepath.Join(dir, "b"), filepath.Join(dir, "c")
	check(t, WriteNew(a, []byte("a"), 0o600), WriteNew(b, []byte("b"), 0o600), renameReserved(a, c))
	if err := renameReserved(b, c); !errors.Is(err, fs.ErrExist) {
		t.Errorf("got %v", err)
	}
	moved := filepath.Join(t.TempDir(), "moved")
	check(t, renameReserved(dir, moved))
	wantFiles(t, moved, map[string]string{"b": "b", "c": "a"})
}
