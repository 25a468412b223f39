package main

import (
	"strings"

	"github.com/spf13/cobra"

	"github.com/dlmsca/dlmsca/ca"
	"github.com/dlmsca/dlmsca/internal/cli"
)

type backupReport struct {
	File string `json:"file"`
	storeSummary
	KeysIncluded []string `json:"keys_included"`
	KeysLeftOut  []string `json:"keys_left_out"`
}

func (a *app) storeBackupCommand() *cobra.Command {
	var opts ca.BackupOptions
	cmd := &cobra.Command{
		Use:   "backup FILE",
		Short: "Write a verified backup",
		Long: `Write one ZIP file with a snapshot of the store, the CAs' certificates and their
newest CRLs. It is read back and checked before it gets its name, and no file is
overwritten. It works while dlmscad or a batch runs, and from PostgreSQL too.

Private keys are left out unless --with-keys is given. That adds the folders keys
and server, and each key keeps its passphrase.`,
		Example: `  dlmsca store backup pki-2026-03-01.zip
  dlmsca store backup --with-keys pki-with-keys.zip`,
		Args: cli.Args(1, 1),
		RunE: func(cmd *cobra.Command, args []string) error {
			if toStdout(args[0]) {
				return cli.Usagef("a backup is read back to verify it, so it needs a file's name")
			}
			pki, err := a.openPKI(cmd.Context())
			if err != nil {
				return err
			}
			defer pki.Close()
			made, err := pki.Backup(cmd.Context(), args[0], opts)
			if err != nil {
				return err
			}
			return a.reportBackup(args[0], made, opts)
		},
	}
	cmd.Flags().BoolVar(&opts.Keys, "with-keys", false, "include the private keys in the PKI's folder")
	a.JSONFlag(cmd)
	return cmd
}

func (a *app) reportBackup(path string, b *ca.BackedUp, opts ca.BackupOptions) error {
	if b.Unencrypted != nil {
		a.Warn("anyone who reads " + path + " can use these keys, which have no passphrase: " + strings.Join(b.Unencrypted, ", "))
	}
	if a.JSON {
		return a.PrintJSON(backupReport{path, toStoreSummary(b.Summary), orEmpty(b.KeysIncluded), orEmpty(b.KeysLeftOut)})
	}
	a.Printf("wrote and verified %s: %v", path, toStoreSummary(b.Summary))
	if !opts.Keys {
		a.Printf("private keys are not included: keep a copy of them elsewhere, or use --with-keys")
		return nil
	}
	if b.KeysIncluded != nil {
		a.Printf("private keys are included for: %s", strings.Join(b.KeysIncluded, ", "))
	}
	if b.KeysLeftOut != nil {
		a.Printf("private keys are not included for: %s (in an HSM, or not in the folder)", strings.Join(b.KeysLeftOut, ", "))
	}
	return nil
}
