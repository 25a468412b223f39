package main

import (
	"github.com/spf13/cobra"

	"github.com/dlmsca/dlmsca/ca"
	"github.com/dlmsca/dlmsca/internal/cli"
	"github.com/dlmsca/dlmsca/internal/hint"
	"github.com/dlmsca/dlmsca/internal/input"
)

func (a *app) issueCommands() []*cobra.Command {
	return []*cobra.Command{a.issueCommand(), a.renewCommand()}
}

func (a *app) issueCommand() *cobra.Command {
	var request ca.Request
	var template, out string
	cmd := &cobra.Command{
		Use:   "issue CSR --template NAME",
		Short: "Issue a certificate from a CSR",
		Long: `Issue a certificate for the key and system title in a CSR. Everything else
comes from the template: see "dlmsca template list".

The same CSR again gives the same certificate, so the command is safe to repeat.
If the system title already has a certificate of that profile for another key,
you need --replace.`,
		Example: `  dlmsca issue meter.csr --template meter-datasign --out meter.pem
  dlmsca issue client.csr --template client-keyagree --title 4D4D4D0000BC614E
  dlmsca issue laptop.csr --template client-datasign --validity 8h --note "night shift, van 12"
  dlmsca issue repaired.csr --template meter-datasign --replace
  dlmsca issue factory.csr --template sub-ca --ca root --out factory.pem`,
		Args: cli.Args(1, 1),
		RunE: func(cmd *cobra.Command, args []string) (err error) {
			request.CSR, err = a.readCSR(args[0])
			if err != nil {
				return err
			}
			pki, err := a.openAuthority(cmd.Context())
			if err != nil {
				return err
			}
			defer pki.Close()
			request.Template, err = pki.Template(cmd.Context(), template)
			if err != nil {
				return err
			}
			var issued *ca.Issued
			err = a.issueAndWrite(out, func() (*ca.Issued, error) {
				issued, err = pki.Issue(cmd.Context(), request)
				if cli.IsRefusal(err) {
					err = input.FileError(args[0], err)
				}
				return issued, err
			})
			if err != nil {
				return err
			}
			return a.noteIssuedCA(cmd.Context(), pki, issued)
		},
	}
	templateFlag(cmd, &template, "")
	caFlag(cmd, &request.CA, issuerUsage)
	titleFlag(cmd, &request.Title, "title", "refuse the CSR unless it is for this system title")
	cli.Flag(cmd, &request.Validity, "validity", "SPAN", "a validity shorter than the template's, such as 8h or 30d; renewals keep it", cli.ParseSpan)
	lotAndNoteFlags(cmd, &request.Lot, &request.Note)
	cmd.Flags().BoolVar(&request.Replace, "replace", false, "revoke the system title's certificate for an older key, as superseded")
	cmd.Flags().StringVar(&out, "out", "", "write the certificate to `FILE`, not to standard output")
	a.JSONFlag(cmd)
	cli.Require(cmd, "template")
	return cmd
}

// issueAndWrite calls issue and writes the certificate to out. It opens out first,
// so that nothing is issued if the path is wrong.
func (a *app) issueAndWrite(out string, issue func() (*ca.Issued, error)) error {
	result, err := a.openResult(out)
	if err != nil {
		return err
	}
	defer result.abort()
	issued, err := issue()
	if err != nil {
		return err
	}
	a.Warn(issued.Warnings...)
	if !a.JSON || !toStdout(out) {
		if err := result.write(issued.Certificate.PEM()); err != nil {
			return hint.With(err, "the certificate is in the store: dlmsca show %v --out FILE", issued.Serial)
		}
	}
	if a.JSON {
		return a.PrintJSON(issued)
	}
	verb := "issued"
	if issued.Existing {
		verb = "already issued"
	}
	a.Notef("%s %s, %s", verb, describe(issued.Record), until(issued.NotAfter))
	for _, serial := range issued.Replaced {
		a.Notef("revoked %v as superseded", serial)
	}
	return nil
}
