package main

import (
	"strings"

	"github.com/spf13/cobra"

	"github.com/dlmsca/dlmsca/internal/cli"
	"github.com/dlmsca/dlmsca/internal/input"
)

func (a *app) caTrustCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "trust NAME CERT...",
		Short: "Record another company's CAs, without their keys",
		Long: `Record a manufacturer's root as NAME, and its Sub-CAs as NAME-sub, NAME-sub-2 and
so on. Compare the root's fingerprint with one that you got by another channel.

"shipment import" then needs no --anchor, and records the meters' certificates
under these CAs. They issue nothing here. Repeat the command to add further or
renewed Sub-CAs, and import their CRLs with "ca import NAME FILE.crl".`,
		Example: `  dlmsca ca trust acme acme-root.pem acme-sub.pem`,
		Args:    cli.Args(2, -1),
		RunE: func(cmd *cobra.Command, args []string) error {
			certificates, err := a.readCertificates(args[1:]...)
			if err != nil {
				return err
			}
			pki, err := a.openPKI(cmd.Context())
			if err != nil {
				return err
			}
			defer pki.Close()
			trusted, err := pki.Trust(cmd.Context(), args[0], certificates)
			if cli.IsRefusal(err) {
				return input.FileError(strings.Join(args[1:], ", "), err)
			} else if err != nil {
				return err
			}
			return a.reportCA(trusted, nil)
		},
	}
	a.JSONFlag(cmd)
	return cmd
}
