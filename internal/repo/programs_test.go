package repo

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"strings"
	"testing"
)

// bin holds the two programs, which are slow to link and so are built once.
var (
	bin   string
	built map[string]string
)

func TestMain(m *testing.M) {
	var err error
	if bin, err = os.MkdirTemp("", "dlmsca-programs"); err != nil {
		fmt.Fprintln(os.Stderr, err)
		os.Exit(1)
	}
	defer func() { _ = os.RemoveAll(bin) }() // at worst, a temporary folder stays
	m.Run()
}

// programs returns the path of each program by its name. It is not for parallel tests.
func programs(t *testing.T) map[string]string {
	t.Helper()
	if built == nil {
		output(t, "../..", "go", "build", "-buildvcs=false", "-ldflags=-s -w", "-o", bin, "./cmd/dlmsca", "./cmd/dlmscad")
		ending := map[string]string{"windows": ".exe"}[runtime.GOOS]
		built = map[string]string{"dlmsca": filepath.Join(bin, "dlmsca"+ending), "dlmscad": filepath.Join(bin, "dlmscad"+ending)}
	}
	return built
}

func output(t *testing.T, dir, program string, args ...string) string {
	t.Helper()
	var stderr strings.Builder
	cmd := exec.CommandContext(t.Context(), program, args...)
	cmd.Dir, cmd.Stderr = dir, &stderr
	out, err := cmd.Output()
	if err != nil {
		t.Fatalf("%s %v: %v\n%s%s", program, args, err, out, &stderr)
	}
	return string(out)
}
