package durable

import (
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"syscall"
	"testing"

	"github.com/dlmsca/dlmsca/internal/test/testenv"
)

func check(t *testing.T, errs ...error) {
	t.Helper()
	if err := errors.Join(errs...); err != nil {
		t.Fatal(err)
	}
}

// wantFiles compares a folder's whole content.
func wantFiles(t *testing.T, dir string, want map[string]string) {
	t.Helper()
	entries, err := os.ReadDir(dir)
	check(t, err)
	got := map[string]string{}
	for _, e := range entries {
		got[e.Name()] = string(testenv.ReadFile(t, filepath.Join(dir, e.Name())))
	}
	if !maps.Equal(got, want) {
		t.Errorf("the folder holds %q, want %q", got, want)
	}
}

func TestOnlyOneOfManyWritersWins(t *testing.T) {
	dir := t.TempDir()
	var wg sync.WaitGroup
	var winners []string
	for i := range 8 {
		wg.Go(func() {
			if err := WriteNew(filepath.Join(dir, "key"), []byte(fmt.Sprint(i)), 0o600); err == nil {
				winners = append(winners, fmt.Sprint(i))
			} else if !errors.Is(err, fs.ErrExist) {
				t.Error(err)
			}
		})
	}
	wg.Wait()
	wantFiles(t, dir, map[string]string{"key": strings.Join(winners, " and ")})
}

func TestEveryFailedStepLeavesTheOldFileOrTheNew(t *testing.T) {
	for op, want := range map[Op]string{OpCreate: "old", OpWrite: "old", OpSync: "old", OpRename: "old", OpSyncDir: "new"} {
		for _, many := range []bool{false, true} {
			dir := t.TempDir()
			path := filepath.Join(dir, "f")
			check(t, WriteNew(path, []byte("old"), 0o644))
			restore := SetFault(func(o Op, _ string) error { return map[Op]error{op: syscall.ENOSPC}[o] })
			var err error
			if many {
				err = ReplaceAll(dir, map[string][]byte{"f": []byte("new")}, 0o644)
			} else {
				err = Replace(path, []byte("new"), 0o644)
			}
			restore()
			testenv.WantError(t, err, "cannot write "+dir, syscall.ENOSPC.Error())
			wantFiles(t, dir, map[string]string{"f": want})
		}
	}
}

func TestReplaceAll(t *testing.T) {
	dir := t.TempDir()
	check(t, ReplaceAll(dir, map[string][]byte{"a": []byte("1"), "b": []byte("2")}, 0o644),
		ReplaceAll(dir, map[string][]byte{"b": []byte("3"), "c": nil}, 0o644))
	wantFiles(t, dir, map[string]string{"a": "1", "b": "3", "c": ""})
}

func TestMoveAside(t *testing.T) {
	dir := t.TempDir()
	path, want := filepath.Join(dir, "f"), map[string]string{}
	for _, content := range []string{"1", "2", "3"} {
		check(t, WriteNew(path, []byte(content), 0o600))
		aside, err := MoveAside(path)
		check(t, err)
		want[filepath.Base(aside)] = content
	}
	wantFiles(t, dir, want)
	if _, err := MoveAside(path); len(want) != 3 || !errors.Is(err, fs.ErrNotExist) {
		t.Errorf("kept %q, then %v", want, err)
	}
}

func TestRefusals(t *testing.T) {
	dir := filepath.Join(t.TempDir(), "a", "b")
	file := filepath.Join(dir, "f")
	testenv.WantError(t, Replace(file, nil, 0o644), file, "its folder does not exist")
	check(t, MkdirAll(dir, 0o755), MkdirAll(dir, 0o755), WriteNew(file, nil, 0o644))
	testenv.WantError(t, WriteNew(file, nil, 0o644), file+" already exists")
	testenv.WantError(t, Replace(dir, nil, 0o644), "it is a folder")
	testenv.WantError(t, MkdirAll(filepath.Join(file, "c"), 0o755), "it is a file")
}

func TestSweepKeepsFilesInUse(t *testing.T) {
	dir := t.TempDir()
	f, err := Create(filepath.Join(dir, "f"), 0o644)
	check(t, err, os.WriteFile(filepath.Join(dir, tempPrefix+"dead"+tempSuffix), nil, 0o600), os.WriteFile(filepath.Join(dir, "a.tmp"), nil, 0o600))
	Sweep(dir)
	check(t, f.Commit())
	wantFiles(t, dir, map[string]string{"f": "", "a.tmp": ""})
}
