//go:build unix

package main

import (
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/dlmsca/dlmsca/dlms"
	"github.com/dlmsca/dlmsca/internal/test/testenv"
)

// TestProbeManual runs the commands of the sections on probing and on objects as
// printed, against a simulator on a free port.
func TestProbeManual(t *testing.T) {
	t.Parallel()
	testenv.Program(t, "sh")
	testenv.Program(t, "sleep")
	manual := string(testenv.ReadFile(t, filepath.Join("..", "..", "docs", "meters.md")))
	for _, name := range dlms.BuiltinModelNames() {
		if !strings.Contains(manual, "| `"+name+"` |") {
			t.Errorf("the built-in model %s is not in the manual", name)
		}
	}
	script := `dlmsca init --name Acme --no-passphrase
dlmsca meter newkeys --out meter.yaml
dlmsca meter simulate --listen tcp://127.0.0.1:0 --title 4D4D4D0000BC614E --keys meter.yaml --list sim.csv &
trap 'kill $!; wait' EXIT
until [ -e sim.csv ]; do kill -0 $!; sleep 0.05; done
{ read -r header; IFS=, read -r meter rest; } <sim.csv
`
	blocks := regexp.MustCompile("(?s)```sh\n(dlmsca meter (?:probe|get) .*?)```")
	for _, block := range blocks.FindAllStringSubmatch(manual, -1) {
		script += strings.ReplaceAll(block[1], "tcp://127.0.0.1:4059", `"$meter"`)
	}
	cmd := exec.Command("sh", "-ec", script)
	cmd.Dir = t.TempDir()
	cmd.Env = []string{"PATH=" + os.Getenv("PATH"), "HOME=" + cmd.Dir, "DLMSCA_NO_PROMPT=1"}
	out, err := cmd.CombinedOutput()
	for _, want := range []string{"personalised in", "64/0.0.43.0.0.255/4  done"} {
		if err != nil || !strings.Contains(string(out), want) {
			t.Fatalf("%v, or no %q in:\n%s", err, want, out)
		}
	}
}
