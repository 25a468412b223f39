package main

import (
	"cmp"
	"fmt"
	"time"

	"github.com/spf13/cobra"

	"github.com/dlmsca/dlmsca/ca"
	"github.com/dlmsca/dlmsca/cert"
	"github.com/dlmsca/dlmsca/internal/cli"
	"github.com/dlmsca/dlmsca/profiles"
	"github.com/dlmsca/dlmsca/systitle"
)

func (a *app) listCommands() []*cobra.Command {
	return []*cobra.Command{a.listCommand(), a.showCommand()}
}

// queryFlags adds the flags that select certificates, and returns the way to
// the query once they are parsed.
func queryFlags(cmd *cobra.Command) func() ca.Query {
	var q ca.Query
	var within time.Duration
	cli.Flag(cmd, &q.Title, "title", "TITLE", "only this system title, or those that begin with these digits", systitle.ParsePrefix)
	cli.Flag(cmd, &q.Status, "status", "STATUS", "only valid, pending, on-hold, revoked or expired", ca.ParseStatus)
	cli.Complete(cmd, "status", "valid", "pending", "on-hold", "revoked", "expired")
	cli.Flag(cmd, &q.Profile, "profile", "PROFILE", "only this profile, such as datasign", profiles.Parse)
	cli.Flag(cmd, &within, "expires-within", "SPAN", "only valid ones that end within this time, such as 90d", cli.ParseSpan)
	caFlag(cmd, &q.CA, "only what the CA of this `NAME` issued")
	return func() ca.Query {
		if within != 0 {
			q.ExpiresBefore, q.Status = time.Now().Add(within), cmp.Or(q.Status, ca.Valid)
		}
		return q
	}
}

func (a *app) listCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "list",
		Short: "List the certificates on record",
		Long:  "List the certificates on record, oldest first. With --json, each is one line.",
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
		table, rows := a.Table(), 0
		var doomed underRevokedCA
		defer doomed.warn(a)
		defer table.Flush()
		for r, err := range pki.List(cmd.Context(), query()) {
			if err != nil {
				return err
			}
			if doomed.count(r); a.JSON {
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
			if rows++; rows%page == 0 {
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

// underRevokedCA counts the certificates that look valid, but do not validate.
type underRevokedCA int

func (n *underRevokedCA) count(r ca.Record) {
	if r.RevokedCA != "" && (r.Status == ca.Valid || r.Status == ca.Pending) {
		*n++
	}
}

func (n *underRevokedCA) warn(a *app) {
	if *n > 0 {
		a.Warn(fmt.Sprintf("certificates that do not validate, since a CA above them is revoked or on hold (see dlmsca ca list): %d", *n))
	}
}

func expiry(notAfter time.Time, layout string) string {
	if notAfter.Equal(cert.Indefinite()) {
		return "never"
	}
	return notAfter.Format(layout)
}

func (a *app) showCommand() *cobra.Command {
	var caName, out string
	cmd := &cobra.Command{
		Use:   "show SERIAL|TITLE",
		Short: "Show a certificate's record, or all those of a title",
		Long: `Show what is on record about a certificate, named by its serial or its file, or
about all certificates of a system title. Each is followed by its PEM.`,
		Example: `  dlmsca show 4D4D4D0000BC614E
  dlmsca show meter.pem --json`,
		Args: cli.Args(1, 1),
		RunE: func(cmd *cobra.Command, args []string) error {
			pki, err := a.openAuthority(cmd.Context())
			if err != nil {
				return err
			}
			defer pki.Close()
			records, err := a.find(cmd.Context(), pki, args[0], caName)
			if err != nil {
				return err
			}
			var pem []byte
			for i, r := range records {
				if err := a.printRecord(r, i == 0, toStdout(out)); err != nil {
					return err
				}
				if r.Certificate != nil {
					pem = append(pem, r.Certificate.PEM()...)
				}
			}
			if toStdout(out) {
				return nil
			}
			return a.writeResult(out, pem)
		},
	}
	caFlag(cmd, &caName, "only what the CA of this `NAME` issued")
	cmd.Flags().StringVar(&out, "out", "", "write the PEM to `FILE`, not to standard output")
	a.JSONFlag(cmd)
	return cmd
}

func (a *app) printRecord(r ca.Record, first, withPEM bool) error {
	if a.JSON {
		return a.PrintJSON(r)
	}
	if !first {
		a.Printf("")
	}
	table := a.Table()
	table.Field("Serial", r.Serial.String())
	if r.RevokedCA == "" {
		table.Field("Status", string(r.Status))
	} else {
		table.Field("Status", fmt.Sprintf("%s, under the revoked or held CA %q: it does not validate", r.Status, r.RevokedCA))
	}
	if v := r.Revocation; v != nil {
		table.Field("Since", fmt.Sprintf("%s (%v)", cli.FormatTime(v.Time), v.Reason))
		if !v.InvalidSince.IsZero() {
			table.Field("Invalid since", cli.FormatTime(v.InvalidSince))
		}
	}
	if r.Title != nil {
		table.Field("Title", r.Holder())
	}
	table.Field("Subject", r.Subject)
	table.Field("Profile", r.Profile.String())
	table.Field("Template", r.Template)
	table.Field("CA", r.CA)
	if r.Adopted {
		table.Field("Origin", "adopted")
	}
	if !r.NotBefore.IsZero() {
		table.Field("Not before", cli.FormatTime(r.NotBefore))
	}
	table.Field("Expires", expiry(r.NotAfter, time.RFC3339))
	table.Flush()
	if withPEM && r.Certificate != nil {
		return a.writeResult("", r.Certificate.PEM())
	}
	return nil
}
