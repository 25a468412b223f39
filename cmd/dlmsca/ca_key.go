package main

import (
	"github.com/spf13/cobra"

	"github.com/dlmsca/dlmsca/internal/cli"
)

func (a *app) caKeyCommand() *cobra.Command {
	var uri string
	var file bool
	cmd := &cobra.Command{
		Use:   "key NAME --hsm URI | --file",
		Short: "Record a new location for a CA's key",
		Long: `Record a new location for a CA's key: after an HSM or its library was replaced,
or after the key was loaded into an HSM with that HSM's own tool. The key at that
location must match the CA's certificate. Nothing is copied or deleted.`,
		Example:           `  dlmsca ca key sub --hsm 'pkcs11:token=acme;object=sub?module-path=/opt/hsm/libhsm.so'`,
		Args:              cli.Args(1, 1),
		ValidArgsFunction: a.completeCAArgument,
		RunE: func(cmd *cobra.Command, args []string) error {
			if file == (uri != "") {
				return cli.Usagef("give either --hsm or --file")
			}
			pki, err := a.openPKI(cmd.Context())
			if err != nil {
				return err
			}
			defer pki.Close()
			moved, err := pki.MoveKey(cmd.Context(), args[0], uri)
			if err != nil {
				return err
			}
			if a.JSON {
				return a.PrintJSON(moved)
			}
			a.Notef("CA %q now signs with %s", moved.Name, moved.Key)
			return nil
		},
	}
	cmd.Flags().StringVar(&uri, "hsm", "", "the key's PKCS#11 `URI`")
	cmd.Flags().BoolVar(&file, "file", false, "the key is in keys/NAME.pem")
	a.JSONFlag(cmd)
	return cmd
}
