// Command dlmscad is the online CA of a dlmsca PKI: a JSON API, EST and
// smallstep's protocol, with the same accounts and permissions for all.
//
// Start with "dlmscad init --host NAME", and see "dlmscad --help".
package main

import (
	"context"
	"errors"
	"io"
	"os"
	"runtime"

	"github.com/spf13/cobra"

	"github.com/dlmsca/dlmsca/ca"
	"github.com/dlmsca/dlmsca/internal/cli"
	"github.com/dlmsca/dlmsca/internal/hint"
	"github.com/dlmsca/dlmsca/keys"
	"github.com/dlmsca/dlmsca/store"
	_ "github.com/dlmsca/dlmsca/store/postgres" // for a folder whose store is a database
)

// heapBallast is the size of an unused allocation that makes garbage collection rarer.
// The server keeps only a few MB alive, so a busy one would otherwise collect dozens
// of times a second. A higher GOGC would also multiply the memory for a large CRL.
const heapBallast = 32 << 20

func main() {
	ballast := make([]byte, heapBallast)
	ctx, stop := cli.Interruptible()
	status := run(ctx, os.Args[1:], os.Stdin, os.Stdout, os.Stderr)
	stop()
	runtime.KeepAlive(ballast)
	os.Exit(status)
}

type app struct{ *cli.Session }

// run executes one command line and returns its exit status.
func run(ctx context.Context, args []string, stdin io.Reader, stdout, stderr io.Writer) int {
	a := app{cli.NewSession(stdin, stdout, stderr)}
	a.OpensKey = keys.PassphraseOpens
	return a.Execute(ctx, a.rootCommand(), args)
}

func (a app) rootCommand() *cobra.Command {
	root := a.Root("dlmscad", "The online CA of a dlmsca PKI")
	root.Long = `dlmscad serves a PKI that "dlmsca init" has created, so that production stations
and head-end systems get certificates without holding a CA's key. It offers a
JSON API (dlmsca --server), EST and the protocol of smallstep's step client. It
never opens a root's key.`
	root.Example = `  dlmscad init --host ca.example.com
  dlmscad access add line3 --template meter-datasign --title-prefix 4D4D4D > line3.token
  dlmscad serve --listen :8443`
	root.AddCommand(a.initCommand(), a.accessCommand(), a.serveCommand())
	return root
}

// openPKI opens the folder of --dir.
func (a app) openPKI(ctx context.Context, passphrase func(string) ([]byte, error)) (*ca.PKI, error) {
	warn := func(message string) { a.Warn(message) }
	pki, err := ca.Open(ctx, a.Dir, ca.Options{Online: true, Passphrase: passphrase, Warn: warn})
	if entries, _ := os.ReadDir(a.Dir); errors.Is(err, store.ErrMissing) && len(entries) == 0 {
		err = hint.With(err, "name the PKI's folder with --dir or DLMSCA_DIR, or create one: dlmsca init --name NAME")
	}
	return pki, err
}
