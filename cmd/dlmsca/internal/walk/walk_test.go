package walk

import (
	"context"
	"encoding/pem"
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

var files = Walker[File]{Read: readFile, Work: func(f File) File { return f }}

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
	for f := range files.Paths(t.Context(), dir) {
		got = append(got, fmt.Sprintf("%s objects=%d errors=%d skipped=%t", filepath.Base(f.Path), len(f.Objects), len(f.Errors), f.Skipped))
	}
	want := []string{
		"bad.pem objects=0 errors=1 skipped=false",
		"cut.txt objects=0 errors=1 skipped=false",
		"mixed.pem objects=2 errors=1 skipped=false",
		"notes.txt objects=0 errors=0 skipped=true",
		"good.txt objects=1 errors=0 skipped=false",
	}
	if !slices.Equal(got, want) {
		t.Errorf("got %q; want %q", got, want)
	}
}

func TestAFolderWithNothingToCheckIsAnError(t *testing.T) {
	dir := newFolder(t, map[string]string{"notes.txt": "not a certificate"})
	var errs []error
	full := newFolder(t, map[string]string{"good.pem": certificatePEM(t)})
	for f := range files.Paths(t.Context(), full, dir, full) {
		errs = append(errs, f.Errors...)
	}
	if len(errs) != 1 || !strings.Contains(errs[0].Error(), "the folder holds no certificate, CSR or CRL") {
		t.Errorf("got %v", errs)
	}
}

func TestAnInterruptionEndsTheWalk(t *testing.T) {
	dir := newFolder(t, map[string]string{"a.pem": "damaged", "b.pem": "damaged"})
	ctx, cancel := context.WithCancel(t.Context())
	defer cancel()
	visits := 0
	for range files.Paths(ctx, dir) {
		visits++
		cancel()
	}
	if visits != 1 {
		t.Errorf("it ended after %d files", visits)
	}
}

func TestALargeBundleComesInPartsAndInOrder(t *testing.T) {
	good := certificatePEM(t)
	const count = 9000 // more than is read ahead
	bundle := strings.Repeat(good, 100) + good[:200] + "\n" + strings.Repeat(good, count-100)
	path := filepath.Join(newFolder(t, map[string]string{"all.pem": bundle}), "all.pem")
	piped := files
	piped.Read = func(string, int64) ([]byte, error) { return []byte(bundle), nil }
	for name, walk := range map[string]Walker[File]{path: files, "-": piped} {
		var objects, errs, line int
		for f := range walk.Paths(t.Context(), name) {
			errs += len(f.Errors)
			for i, object := range f.Objects {
				objects++
				if f.Index(i) != objects || object.Line <= line || len(f.Objects) > partSize {
					t.Fatalf("%s: object %d has the index %d and line %d, in a part of %d", name, objects, f.Index(i), object.Line, len(f.Objects))
				}
				line = object.Line
			}
		}
		if objects != count || errs != 1 {
			t.Errorf("%s: %d objects and %d errors", name, objects, errs)
		}
	}
	for range files.Paths(t.Context(), path) {
		break // the walk must end, although the producer waits for room
	}
}

func TestOneKind(t *testing.T) {
	dir := newFolder(t, map[string]string{"small.pem": certificatePEM(t), "large.pem": strings.Repeat(certificatePEM(t), 200)})
	crls := files
	crls.Kind = input.CRL
	var got []string
	for f := range crls.Paths(t.Context(), dir, filepath.Join(dir, "large.pem")) {
		got = append(got, strings.ReplaceAll(fmt.Sprint(f.Skipped, f.Errors), f.Path, ""))
	}
	want := []string{"true []", "true []", "false [: the folder holds no CRL]", "false [: this is a certificate, not a CRL]"}
	if !slices.Equal(got, want) {
		t.Errorf("got %q", got)
	}
}
