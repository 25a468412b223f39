package main

import (
	"github.com/spf13/cobra"

	"github.com/dlmsca/dlmsca/ca"
	"github.com/dlmsca/dlmsca/internal/cli"
)

func (a *app) renewCommand() *cobra.Command {
	var caName, template, out string
	cmd := &cobra.Command{
		Use:   "renew SERIAL|CERT",
		Short: "Certify a key again, with a new serial and validity",
		Long: `Certify a certificate's key again, from the template that it was issued with.
No request is needed. The old certificate stays valid until it ends.`,
		Example: "  dlmsca renew client.pem --out client-new.pem",
		Args:    cli.Args(1, 1),
		RunE: func(cmd *cobra.Command, args []string) error {
			selector, err := a.selector(args[0])
			if err != nil {
				return err
			}
			selector.CA = caName
			pki, err := a.openPKI(cmd.Context())
			if err != nil {
				return err
			}
			defer pki.Close()
			var opts ca.RenewOptions
			if template != "" {
				if opts.Template, err = pki.Template(cmd.Context(), template); err != nil {
					return err
				}
			}
			return a.deliver(out, func() (*ca.Issued, error) { return pki.Renew(cmd.Context(), selector, opts) })
		},
	}
	templateFlag(cmd, &template, ", in place of the original one")
	caFlag(cmd, &caName, "the `NAME` of the CA that issued it, where several share a serial")
	cmd.Flags().StringVar(&out, "out", "", "write the certificate to `FILE`, not to standard output")
	a.JSONFlag(cmd)
	return cmd
}
