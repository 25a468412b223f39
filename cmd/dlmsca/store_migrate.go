package main

import (
	"github.com/spf13/cobra"

	"github.com/dlmsca/dlmsca/ca"
	"github.com/dlmsca/dlmsca/internal/cli"
)

type storeMigrateReport struct {
	From  string `json:"from"`
	To    string `json:"to"`
	Aside string `json:"old_store,omitempty"`
	storeSummary
}

func (a *app) storeMigrateCommand() *cobra.Command {
	var to string
	cmd := &cobra.Command{
		Use:   "migrate --to URL|file",
		Short: "Move the store to PostgreSQL, or back to a file",
		Long: `Move the store to a PostgreSQL database, which several machines can share, or back
to the folder's store.db. The copy is checked before the file store.url switches
the folder to it. The old store is renamed, never deleted.

The old store accepts no changes once the migration has started. Restart dlmscad
afterwards. If the command is interrupted, run it again.

The URL must not hold the password: use PGPASSWORD, PGPASSFILE or ~/.pgpass.`,
		Example: `  dlmsca store migrate --to 'postgres://ca@db.example/pki?sslmode=verify-full'
  dlmsca store migrate --to file`,
		Args: cli.Args(0, 0),
		RunE: func(cmd *cobra.Command, _ []string) error {
			switch to {
			case "":
				return cli.Usagef(`--to is empty: give a database's URL, or the word "file"`)
			case "file":
				to = ""
			}
			moved, err := ca.Migrate(cmd.Context(), a.Dir, to, ca.Options{})
			switch {
			case err != nil:
				return err
			case a.JSON:
				return a.PrintJSON(storeMigrateReport{moved.From, moved.To, moved.Aside, toStoreSummary(moved.Summary)})
			case moved.Aside == "":
				a.Printf("the store is at %s already, and accepts changes", moved.To)
			default:
				a.Printf("moved the store to %s and checked it: %v", moved.To, toStoreSummary(moved.Summary))
				a.Printf("the old store is now at %s", moved.Aside)
			}
			return nil
		},
	}
	cmd.Flags().StringVar(&to, "to", "", "the new `PLACE`: a postgres:// URL, or the word \"file\"")
	cli.Complete(cmd, "to", "file", "postgres://")
	cli.Require(cmd, "to")
	a.JSONFlag(cmd)
	return cmd
}
