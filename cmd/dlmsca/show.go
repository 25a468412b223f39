package main

import (
	"cmp"
	"fmt"
	"slices"
	"time"

	"github.com/spf13/cobra"

	"github.com/dlmsca/dlmsca/ca"
	"github.com/dlmsca/dlmsca/internal/cli"
)

func (a *app) showCommand() *cobra.Command {
	var caName, out string
	cmd := &cobra.Command{
		Use:   "show SERIAL|TITLE",
		Short: "Show a certificate's record, or all those of a system title",
		Long: `Show the record of a certificate, named by its serial or its file, or the records of
all certificates of a system title. Each record is followed by its PEM.

Valid certificates come first. With --json or --out, the oldest comes first.`,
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
			// Programs read --json and --out, and rely on the oldest record being first.
			if !a.JSON && out == "" {
				slices.SortStableFunc(records, func(a, b ca.Record) int { return cmp.Compare(showOrder(a), showOrder(b)) })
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
		table.Field("System title", r.Holder())
	}
	table.Field("Subject", r.Subject)
	table.Field("Profile", r.Profile.String())
	table.Field("Template", r.Template)
	table.Field("CA", r.CA)
	table.Field("Lot", r.Lot)
	table.Field("Note", r.Note)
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

// showOrder ranks a record by how usable its certificate is, the most usable first.
func showOrder(r ca.Record) int {
	switch r.Status {
	case ca.Valid:
		return 0
	case ca.Pending:
		return 1
	case ca.OnHold:
		return 2
	}
	return 3
}
