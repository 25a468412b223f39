package walk

import (
	"context"
	"encoding/pem"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"testing/fstest"

	"github.com/dlmsca/dlmsca/internal/input"
	"github.com/dlmsca/dlmsca/internal/test/testenv"
)

func readFile(path string, limit int64) ([]byte, error) { return input.ReadFile(path, nil, limit) }

// newFolder writes the files to a temporary folder.
func newFolder(t *testing.T, files map[string]string) string {
	tree := fstest.MapFS{}
	for name, text := range files {
		tree[name] = &fstest.MapFile{Data: []byte(text)}
	}
	dir := t.TempDir()
	if err := os.CopyFS(dir, tree); err != nil {
		t.Fatal(err)
	}
	return dir
}

// certificatePEM returns the first certificate of the lint script.
func certificatePEM(t *testing.T) string {
	script := string(testenv.ReadFile(t, "../../testdata/script/lint.txtar"))
	_, rest, _ := strings.Cut(script, "-- certs/good.pem --\n")
	block, _ := pem.Decode([]byte(rest))
	if block == nil {
		t.Fatal("the lint script has no certs/good.pem")
	}
	return string(pem.EncodeToMemory(block))
}

func TestFolder(t *testing.T) {
	good := certificatePEM(t)
	dir := newFolder(t, map[string]string{
		".hidden.pem":  "not a certificate",
		"bad.pem":      "not a certificate",
		"cut.txt":      good[:200],
		"mixed.pem":    good + good[:200] + "\n" + good,
		"notes.txt":    "not a certificate",
		"sub/good.txt": good,
	})
	var got []string
	err := Path(t.Context(), dir, readFile, func(f File) {
		got = append(got, fmt.Sprintf("%s objects=%d errors=%d skipped=%t", filepath.Base(f.Path), len(f.Objects), len(f.Errors), f.Skipped))
	})
	want := []string{
		"bad.pem objects=0 errors=1 skipped=false",
		"cut.txt objects=0 errors=1 skipped=false",
		"mixed.pem objects=2 errors=1 skipped=false",
		"notes.txt objects=0 errors=0 skipped=true",
		"good.txt objects=1 errors=0 skipped=false",
	}
	if err != nil || !slices.Equal(got, want) {
		t.Errorf("got %q, %v; want %q", got, err, want)
	}
}

func TestAFolderWithNothingToCheckIsAnError(t *testing.T) {
	dir := newFolder(t, map[string]string{"notes.txt": "not a certificate"})
	var errs []error
	err := Path(t.Context(), dir, readFile, func(f File) { errs = append(errs, f.Errors...) })
	if err != nil || len(errs) != 1 || !strings.Contains(errs[0].Error(), "the folder holds no certificate, CSR or CRL") {
		t.Errorf("got %v, %v", errs, err)
	}
}

func TestAnInterruptionEndsTheWalk(t *testing.T) {
	dir := newFolder(t, map[string]string{"a.pem": "damaged", "b.pem": "damaged"})
	ctx, cancel := context.WithCancel(t.Context())
	defer cancel()
	visits := 0
	err := Path(ctx, dir, readFile, func(File) {
		visits++
		cancel()
	})
	if !errors.Is(err, context.Canceled) || visits != 1 {
		t.Errorf("got %v after %d files", err, visits)
	}
}
