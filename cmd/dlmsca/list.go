package main

import (
	"cmp"
	"fmt"
	"time"

	"github.com/spf13/cobra"

	"github.com/dlmsca/dlmsca/ca"
	"github.com/dlmsca/dlmsca/internal/cli"
	"github.com/dlmsca/dlmsca/profiles"
	"github.com/dlmsca/dlmsca/systitle"
)

func (a *app) listCommands() []*cobra.Command {
	return []*cobra.Command{a.listCommand(), a.showCommand()}
}

// queryFlags adds the flags that select certificates. The function that it
// returns builds the query, and must be called after the flags are parsed.
func queryFlags(cmd *cobra.Command) func() ca.Query {
	var q ca.Query
	var within time.Duration
	cli.Flag(cmd, &q.Title, "title", "TITLE", "only this system title, or those that begin with these digits", systitle.ParsePrefix)
	cli.Flag(cmd, &q.Status, "status", "STATUS", "only valid, pending, on-hold, revoked or expired", ca.ParseStatus)
	cli.Complete(cmd, "status", "valid", "pending", "on-hold", "revoked", "expired")
	cli.Flag(cmd, &q.Profile, "profile", "PROFILE", "only this profile, such as datasign", profiles.Parse)
	cli.Flag(cmd, &within, "expires-within", "SPAN", "only valid ones that expire within this time, such as 90d", cli.ParseSpan)
	caFlag(cmd, &q.CA, "only what the CA of this `NAME` issued")
	return func() ca.Query {
		if within != 0 {
			q.ExpiresBefore = time.Now().Add(within)
			q.Status = cmp.Or(q.Status, ca.Valid)
		}
		return q
	}
}

func (a *app) listCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "list",
		Short: "List the certificates in the store",
		Long:  "List the certificates in the store, oldest first. With --json, each is one line.",
		Example: `  dlmsca list
  dlmsca list --title 4D4D4D --status revoked
  dlmsca list --expires-within 90d --json`,
		Args: cli.Args(0, 0),
	}
	query := queryFlags(cmd)
	a.JSONFlag(cmd)
	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		pki, err := a.openAuthority(cmd.Context())
		if err != nil {
			return err
		}
		defer pki.Close()
		// The table is aligned a page at a time, since there may be millions.
		const page = 1000
		table := a.Table()
		rows := 0
		var unusable revokedIssuerCount
		defer unusable.warn(a)
		defer table.Flush()
		for r, err := range pki.List(cmd.Context(), query()) {
			if err != nil {
				return err
			}
			unusable.count(r)
			if a.JSON {
				r.Certificate = nil
				if err := a.PrintJSON(r); err != nil {
					return err
				}
				continue
			}
			if rows == 0 {
				table.Row("SERIAL", "PROFILE", "STATUS", "EXPIRES", "CA", "HOLDER")
			}
			table.Row(r.Serial.String(), cmp.Or(r.Profile.String(), "-"), string(r.Status), expiry(r.NotAfter, time.DateOnly), r.CA, r.Holder())
			rows++
			if rows%page == 0 {
				table.Flush()
			}
		}
		if rows == 0 && !a.JSON {
			a.Notef("no certificate matches")
		}
		return nil
	}
	return cmd
}

// revokedIssuerCount counts the certificates that are valid or pending, but do
// not validate because a CA above them is revoked or on hold.
type revokedIssuerCount int

func (n *revokedIssuerCount) count(r ca.Record) {
	if r.RevokedCA != "" && (r.Status == ca.Valid || r.Status == ca.Pending) {
		*n++
	}
}

func (n *revokedIssuerCount) warn(a *app) {
	if *n > 0 {
		a.Warn(fmt.Sprintf("certificates that do not validate, since a CA above them is revoked or on hold (see dlmsca ca list): %d", *n))
	}
}
