//go:build unix

package main

import (
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/dlmsca/dlmsca/internal/test/testenv"
)

// TestManufacturersGuide runs the guide's commands as printed, but on a free port.
func TestManufacturersGuide(t *testing.T) {
	t.Parallel()
	for _, program := range []string{"sh", "sleep", "cp"} {
		testenv.Program(t, program)
	}
	guide := string(testenv.ReadFile(t, filepath.Join("..", "..", "docs", "manufacturers.md")))
	free, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil || free.Close() != nil {
		t.Fatal(err)
	}
	// A simulator that has died ends the wait for it, and none outlives the shell.
	script := "trap 'kill $started; wait' EXIT\nsleep() { kill -0 $! || exit 1; command sleep 0.05; }\n"
	for _, block := range regexp.MustCompile("(?s)```sh\n(.*?)```").FindAllStringSubmatch(guide, -1) {
		script += strings.NewReplacer("127.0.0.1:4059", free.Addr().String(), " &\n", " &\nstarted=\"$started $!\"\n").Replace(block[1])
	}
	cmd := exec.Command("sh", "-ec", script)
	cmd.Dir = t.TempDir()
	cmd.Env = []string{"PATH=" + os.Getenv("PATH"), "HOME=" + cmd.Dir, "DLMSCA_NO_PROMPT=1"}
	out, err := cmd.CombinedOutput()
	for _, want := range []string{"the check passed", "20 personalised", "has a new kek"} {
		if err != nil || !strings.Contains(string(out), want) {
			t.Fatalf("%v, or no %q in:\n%s", err, want, out)
		}
	}
}
