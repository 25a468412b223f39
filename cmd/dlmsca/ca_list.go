package main

import (
	"cmp"
	"fmt"
	"time"

	"github.com/spf13/cobra"

	"github.com/dlmsca/dlmsca/ca"
	"github.com/dlmsca/dlmsca/internal/cli"
	"github.com/dlmsca/dlmsca/internal/hsm"
	"github.com/dlmsca/dlmsca/store"
)

func (a *app) caListCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "list",
		Short: "List the CAs",
		Long: `List the CAs. A star marks the one that issues when --ca is left out. With
--json, each is one line, with its certificate and its key's path or URI.`,
		Example: "  dlmsca ca list",
		Args:    cli.Args(0, 0),
		RunE: func(cmd *cobra.Command, _ []string) error {
			pki, err := a.openPKI(cmd.Context())
			if err != nil {
				return err
			}
			defer pki.Close()
			list, err := pki.CAs(cmd.Context())
			if err != nil {
				return err
			}
			if a.JSON {
				for _, c := range list {
					if err := a.PrintJSON(c); err != nil {
						return err
					}
				}
				return nil
			}
			table := a.Table()
			defer table.Flush()
			table.Row("NAME", "STATE", "SUITE", "PARENT", "EXPIRES", "KEY", "SUBJECT")
			for _, c := range list {
				name := c.Name
				suite := "other"
				if c.Default {
					name += " *"
				}
				if c.Suite != 0 {
					suite = c.Suite.String()
				}
				table.Row(name, stateOf(c), suite, cmp.Or(c.Parent, "-"), expiryDate(c.NotAfter), keyLocationOf(c), c.Subject)
			}
			return nil
		},
	}
	a.JSONFlag(cmd)
	return cmd
}

func stateOf(c ca.Info) string {
	switch {
	case c.Revocation != nil:
		return fmt.Sprintf("revoked (%v)", c.Revocation.Reason)
	case c.Successor != "":
		return fmt.Sprintf("%s (now %s)", c.State, c.Successor)
	case c.State == store.Active && !c.CanIssue:
		return "active (cannot issue)"
	}
	return string(c.State)
}

func keyLocationOf(c ca.Info) string {
	switch {
	case hsm.IsURI(c.Key):
		return "hsm"
	case c.KeyHere:
		return "file"
	}
	return "external"
}

func expiryDate(t time.Time) string {
	if t.IsZero() {
		return "-"
	}
	return expiry(t, time.DateOnly)
}
