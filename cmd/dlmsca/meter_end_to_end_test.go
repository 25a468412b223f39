//go:build unix

package main

import (
	"net"
	"strings"
	"testing"
)

// TestEndToEndGuide runs the page's commands as printed, but on free ports and in each
// suite that has certificates.
func TestEndToEndGuide(t *testing.T) {
	for _, suite := range []string{"1", "2", "9"} {
		t.Run(suite, func(t *testing.T) {
			t.Parallel()
			// The listener has ended by itself when the trap runs.
			script := strings.NewReplacer(
				"--suite 1", "--suite "+suite, "127.0.0.1:4059", freeAddress(t), "127.0.0.1:4060", freeAddress(t),
				"kill $started;", "kill $started 2>/dev/null || true;",
			).Replace(guideScript(t, "end-to-end.md"))
			if suite == "9" {
				script = strings.NewReplacer("grep ^gak meter.yaml > third.yaml", "", "--keys third.yaml", "").Replace(script)
			}
			const deviceName = "4D4D4D30303030303132333435363738"
			runGuide(t, script, "C401C1000910"+deviceName, "sent; no meter confirms", "4D4D4D0000BC614E  authenticated,encrypted  structure{octet-string "+deviceName)
		})
	}
}

func freeAddress(t *testing.T) string {
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	defer listener.Close()
	return listener.Addr().String()
}
