//go:build unix

package main

import (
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
	script := strings.ReplaceAll(guideScript(t, "manufacturers.md"), "127.0.0.1:4059", freeAddress(t))
	runGuide(t, script, "the check passed", "20 personalised", "20 rekeyed", "20 passed")
}

// guideScript returns the commands of a page of the manual.
func guideScript(t *testing.T, page string) string {
	guide := string(testenv.ReadFile(t, filepath.Join("..", "..", "docs", page)))
	// A simulator that has died ends the wait for it, and none outlives the shell.
	script := "trap 'kill $started; wait' EXIT\nsleep() { kill -0 $! || exit 1; command sleep 0.05; }\n"
	for _, block := range regexp.MustCompile("(?s)```sh\n(.*?)```").FindAllStringSubmatch(guide, -1) {
		script += strings.ReplaceAll(block[1], " &\n", " &\nstarted=\"$started $!\"\n")
	}
	return script
}

// runGuide runs a script in a new folder, and checks that its output has the wanted texts.
func runGuide(t *testing.T, script string, wanted ...string) (dir, output string) {
	for _, program := range []string{"sh", "sleep", "cp", "cut", "grep", "mkdir"} {
		testenv.Program(t, program)
	}
	cmd := exec.Command("sh", "-ec", script)
	cmd.Dir = t.TempDir()
	cmd.Env = []string{"PATH=" + os.Getenv("PATH"), "HOME=" + cmd.Dir, "DLMSCA_NO_PROMPT=1"}
	out, err := cmd.CombinedOutput()
	for _, want := range wanted {
		if err != nil || !strings.Contains(string(out), want) {
			t.Fatalf("%v, or no %q in:\n%s", err, want, out)
		}
	}
	return cmd.Dir, string(out)
}
