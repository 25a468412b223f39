// Command dlmsca is a certificate authority for DLMS/COSEM smart meters.
//
// Run "dlmsca demo" to see it work, and "dlmsca --help" for its commands.
package main

import (
	"os"

	"github.com/dlmsca/dlmsca/internal/cli"
)

func main() {
	ctx, stop := cli.Interruptible()
	status := run(ctx, cli.Arguments(), os.Stdin, os.Stdout, os.Stderr)
	stop()
	os.Exit(status)
}
