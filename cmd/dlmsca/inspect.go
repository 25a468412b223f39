package main

import (
	"fmt"

	"github.com/spf13/cobra"

	"github.com/dlmsca/dlmsca/cmd/dlmsca/internal/inspect"
	"github.com/dlmsca/dlmsca/internal/cli"
	"github.com/dlmsca/dlmsca/internal/input"
)

func (a *app) inspectCommands() []*cobra.Command {
	var all bool
	cmd := &cobra.Command{
		Use:   "inspect FILE...",
		Short: "Explain a certificate, CSR, key or CRL in DLMS terms",
		Long: `Explain every certificate, CSR, key and CRL in a file: its system title and
manufacturer, suite, profile and size. It takes DER, PEM, base64, hex and PKCS#7,
and needs no PKI. Of a private key it shows only the public key.

With --json, each is one object on a line. To check a file, use lint or verify.`,
		Example: `  dlmsca inspect meter.pem
  dlmsca inspect meter.csr --json
  dlmsca inspect pki/crls/sub.crl --all`,
		Args: cli.Args(1, -1),
		RunE: func(_ *cobra.Command, args []string) error { return a.inspect(args, all) },
	}
	cmd.Flags().BoolVar(&all, "all", false, fmt.Sprintf("list all of a CRL's entries, as --json does, not only the first %d", inspect.DefaultCRLEntries))
	a.JSONFlag(cmd)
	return []*cobra.Command{cmd}
}

func (a *app) inspect(paths []string, all bool) (status error) {
	options := inspect.Options{AllCRLEntries: all || a.JSON, Passphrase: a.PassphraseOf}
	printed := false
	for _, path := range paths {
		descriptions, err := decodeFile(a, path, input.BundleLimit, func(data []byte) ([]inspect.Description, error) {
			return inspect.File(path, data, options)
		})
		for _, description := range descriptions {
			if a.JSON {
				if err := a.PrintJSON(description); err != nil {
					return err
				}
				continue
			}
			if printed {
				a.Printf("")
			}
			table := a.Table()
			if len(paths) > 1 {
				table.Field("File", input.Name(path))
			}
			description.Print(table)
			table.Flush()
			printed = true
		}
		if err != nil {
			a.Report(err)
			status = cli.ErrReported
		}
	}
	return status
}
