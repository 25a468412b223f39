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

// A simulated meter, personalised by the station of the guide.
const personalisation = `
dlmsca meter newkeys --suite 1 --out keys.yaml
dlmsca meter simulate --listen tcp://127.0.0.1:0 --title 4D4D4D0000000100 --keys keys.yaml --count 3 --list meters.csv &
until [ -e meters.csv ]; do sleep 1; done
dlmsca meter personalise --list meters.csv --keys keys.yaml --client-title 4D4D4D0000000001 $STATION
dlmsca meter personalise --list meters.csv --keys keys.yaml --client-title 4D4D4D0000000001 $STATION
! dlmsca meter personalise --list meters.csv --keys keys.yaml --client-title 4D4D4D0000000001 $STATION --replace
test "$(dlmsca list --title 4D4D4D00000001 --status valid --json | wc -l)" -eq 6
`

// TestGuides runs the commands of the server's pages as printed, but on a free port.
func TestGuides(t *testing.T) {
	t.Parallel()
	testenv.Program(t, "curl")
	testenv.Program(t, "step")
	runGuide(t, commandsOf(t, "server.md")+commandsOf(t, "api.md")+personalisation,
		`"store_up":true`, `"changed":true`, "has been revoked", "3 personalised", "may not replace")
}

func TestOCSPGuide(t *testing.T) {
	t.Parallel()
	runGuide(t, commandsOf(t, "ocsp.md"), "Response verify OK", "gateway.pem: good", "gateway.pem: revoked")
}

func commandsOf(t *testing.T, page string) (commands string) {
	for _, block := range regexp.MustCompile("(?s)```sh\n(.*?)```").FindAllSubmatch(testenv.ReadFile(t, filepath.Join("..", "..", "docs", page)), -1) {
		commands += string(block[1])
	}
	return commands
}

func runGuide(t *testing.T, commands string, wants ...string) {
	testenv.Program(t, "sh")
	testenv.Program(t, "openssl")
	check(t, buildDlmsca())
	replacements := []string{" &\n", " &\nstarted=\"$started $!\"\n"}
	var listeners []net.Listener
	for _, printed := range []string{"127.0.0.1:8443", "127.0.0.1:8080"} {
		free, err := net.Listen("tcp", "127.0.0.1:0")
		check(t, err)
		listeners = append(listeners, free)
		replacements = append(replacements, printed, free.Addr().String())
	}
	for _, free := range listeners {
		check(t, free.Close())
	}
	// A program that has died ends the wait for it, and none outlives the shell.
	cmd := exec.Command("sh", "-ec", "trap 'kill $started; wait' EXIT\nsleep() { kill -0 $! || exit 1; command sleep 0.05; }\n"+
		strings.NewReplacer(replacements...).Replace(commands))
	cmd.Dir = t.TempDir()
	cmd.Env = []string{"PATH=" + os.Getenv("PATH"), "HOME=" + cmd.Dir, "STEPPATH=" + cmd.Dir, "DLMSCA_NO_PROMPT=1"}
	out, err := cmd.CombinedOutput()
	for _, want := range wants {
		if err != nil || !strings.Contains(string(out), want) {
			t.Fatalf("%v, or no %q in:\n%s", err, want, out)
		}
	}
}
