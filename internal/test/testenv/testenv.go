// Package testenv gives tests the outside programs and files that they
// compare dlmsca with. What is missing skips the test, or fails it when
// DLMSCA_TEST_ALL=1.
package testenv

import (
	"bytes"
	"encoding/hex"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"
)

// All reports whether nothing may be skipped.
func All() bool { return os.Getenv("DLMSCA_TEST_ALL") == "1" }

// Missing ends a test that cannot run without what.
func Missing(t testing.TB, what string) {
	t.Helper()
	if All() {
		t.Fatalf("needs %s, and DLMSCA_TEST_ALL=1 forbids skipping", what)
	}
	t.Skipf("needs %s", what)
}

// Program returns the path of an outside program.
func Program(t testing.TB, name string) string {
	t.Helper()
	path, err := exec.LookPath(name)
	if err != nil {
		Missing(t, "the program "+name)
	}
	return path
}

// Corpus returns a path in the folder of files that other software made.
func Corpus(t testing.TB, elem ...string) string {
	t.Helper()
	dir := os.Getenv("DLMSCA_CORPUS")
	if dir == "" {
		Missing(t, "DLMSCA_CORPUS, the folder of outside samples")
	}
	return filepath.Join(append([]string{dir}, elem...)...)
}

// CorpusFiles returns the corpus files that match a pattern, at least one.
func CorpusFiles(t testing.TB, pattern string) []string {
	t.Helper()
	files, err := filepath.Glob(Corpus(t, pattern))
	if err != nil || len(files) == 0 {
		t.Fatalf("nothing in DLMSCA_CORPUS matches %s (%v)", pattern, err)
	}
	return files
}

// GOSTConfig is an OpenSSL configuration that loads the GOST engine.
const GOSTConfig = `openssl_conf = top
[top]
engines = engines
[engines]
gost = gost
[gost]
default_algorithms = ALL
[req]
distinguished_name = dn
[dn]
`

// A Tool is an outside program, run in a folder of its own.
type Tool struct {
	Dir  string
	Env  []string
	t    testing.TB
	path string
}

// NewTool finds a program and gives it a temporary folder.
func NewTool(t testing.TB, name string) *Tool {
	t.Helper()
	return &Tool{t: t, path: Program(t, name), Dir: t.TempDir()}
}

// OpenSSL returns openssl with the GOST engine loaded.
func OpenSSL(t testing.TB) *Tool {
	t.Helper()
	o := NewTool(t, "openssl")
	o.Env = []string{"OPENSSL_CONF=" + o.Write("openssl.cnf", []byte(GOSTConfig))}
	if _, err := o.Try("dgst", "-md_gost12_256", "openssl.cnf"); err != nil {
		Missing(t, "OpenSSL's GOST engine (libengine-gost-openssl)")
	}
	return o
}

// Try runs the program and returns its standard output. On failure it
// returns its standard error too.
func (o *Tool) Try(args ...string) ([]byte, error) {
	cmd := o.command(args)
	var stderr bytes.Buffer
	cmd.Stderr = &stderr
	out, err := cmd.Output()
	if err != nil {
		out = append(out, stderr.Bytes()...)
	}
	return out, err
}

// Run is Try, and fails the test if the program fails.
func (o *Tool) Run(args ...string) []byte {
	o.t.Helper()
	out, err := o.Try(args...)
	if err != nil {
		o.t.Fatalf("%s %s: %v\n%s", filepath.Base(o.path), strings.Join(args, " "), err, out)
	}
	return out
}

// RunBoth is like Run, but returns standard output and error together.
func (o *Tool) RunBoth(args ...string) string {
	o.t.Helper()
	out, err := o.command(args).CombinedOutput()
	if err != nil {
		o.t.Fatalf("%s %s: %v\n%s", filepath.Base(o.path), strings.Join(args, " "), err, out)
	}
	return string(out)
}

func (o *Tool) command(args []string) *exec.Cmd {
	cmd := exec.Command(o.path, args...)
	cmd.Dir = o.Dir
	cmd.Env = append(os.Environ(), o.Env...)
	return cmd
}

// Write puts a file in the program's folder and returns its path.
func (o *Tool) Write(name string, data []byte) string {
	o.t.Helper()
	path := filepath.Join(o.Dir, name)
	if err := os.WriteFile(path, data, 0o600); err != nil {
		o.t.Fatal(err)
	}
	return path
}

// Read returns a file from the program's folder.
func (o *Tool) Read(name string) []byte {
	o.t.Helper()
	return ReadFile(o.t, filepath.Join(o.Dir, name))
}

// ReadFile returns a file's content or fails the test.
func ReadFile(t testing.TB, path string) []byte {
	t.Helper()
	data, err := os.ReadFile(path)
	if err != nil {
		t.Fatal(err)
	}
	return data
}

// Hex decodes hex digits, ignoring white space, or fails the test.
func Hex(t testing.TB, s string) []byte {
	t.Helper()
	b, err := hex.DecodeString(strings.Join(strings.Fields(s), ""))
	if err != nil {
		t.Fatal(err)
	}
	return b
}

// WantError fails the test unless err's message holds every one of parts.
func WantError(t testing.TB, err error, parts ...string) {
	t.Helper()
	if err == nil {
		t.Fatalf("no error, want one that says %q", parts)
	}
	for _, part := range parts {
		if !strings.Contains(err.Error(), part) {
			t.Errorf("error %q does not say %q", err, part)
		}
	}
}
