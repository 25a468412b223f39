package main

import (
	"context"
	"io"

	"github.com/spf13/cobra"

	"github.com/dlmsca/dlmsca/internal/cli"
	"github.com/dlmsca/dlmsca/internal/hsm"
	"github.com/dlmsca/dlmsca/keys"
)

// app is what every command works with: the streams and the common flags.
type app struct {
	*cli.Session
	server serverFlags
	tokens hsm.Tokens // the open tokens of keys that a flag names by URI

	vaultPassphraseFile string // of --vault-passphrase-file

	newCAPassphrases map[string][]byte // the passphrases that this run set on CAs' key files, by path
}

// run executes one command line and returns its exit status.
func run(ctx context.Context, args []string, stdin io.Reader, stdout, stderr io.Writer) int {
	a := &app{Session: cli.NewSession(stdin, stdout, stderr)}
	a.OpensKey = keys.PassphraseOpens
	a.newCAPassphrases = map[string][]byte{}
	defer a.tokens.Close()
	return a.Execute(ctx, a.rootCommand(), args)
}

func (a *app) rootCommand() *cobra.Command {
	root := a.Root("dlmsca", "A certificate authority for DLMS/COSEM smart meters")
	root.Long = `dlmsca issues, checks and revokes the certificates of the DLMS/COSEM Green Book,
on P-256, P-384 and GOST, and loads them into meters.

Exit status: 0 on success, 1 if refused or a check failed, 2 on an error (wrong
usage, unreadable input, or a failure of the store, a key or the network).
With --json, a check has the field "passed", which is true only with status 0.`
	root.Example = `  dlmsca demo
  dlmsca init --name "Acme Metering"
  dlmsca issue meter.csr --template meter-datasign --out meter.pem`

	a.addServerFlags(root)

	add := func(title string, groups ...[]*cobra.Command) {
		root.AddGroup(&cobra.Group{ID: title, Title: title + ":"})
		for _, group := range groups {
			for _, cmd := range group {
				cmd.GroupID = title
				root.AddCommand(cmd)
			}
		}
	}
	add("Start", a.demoCommands(), a.initCommands(), a.keyCommands())
	add("Issue and revoke", a.issueCommands(), a.batchCommands(), a.revokeCommands(), a.templateCommands())
	add("Find and check", a.listCommands(), a.exportCommands(), a.inspectCommands(), a.lintCommands(), a.verifyCommands())
	add("Manage the PKI", a.caCommands(), a.storeCommands())
	add("Talk to meters", a.meterCommands(), a.apduCommands(), a.gbcsCommands())
	add("Keep and hand over keys", a.vaultCommands(), a.shipmentCommands())
	a.completeCommonFlags(root)
	return root
}
