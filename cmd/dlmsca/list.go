package main

import (
	"cmp"
	"errors"
	"fmt"
	"iter"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/dlmsca/dlmsca/ca"
	"github.com/dlmsca/dlmsca/internal/api/recordcsv"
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
	cli.Flag(cmd, &q.MeterNumber, "meter-number", "NUMBER", "only system titles that end in this decimal number", systitle.ParseMeterNumber)
	lotFlag(cmd, &q.Lot, "only this lot")
	cli.Flag(cmd, &q.Since, "since", "DATE", "only those recorded at or after this date, or RFC 3339 time", cli.ParseTime)
	caFlag(cmd, &q.CA, "only what the CA of this `NAME` issued")
	return func() ca.Query {
		if within != 0 {
			q.ExpiresBefore = time.Now().Add(within)
			q.Status = cmp.Or(q.Status, ca.Valid)
		}
		return q
	}
}

// queryFlagsWithTemplate is queryFlags for a command that has no other use for --template.
func queryFlagsWithTemplate(cmd *cobra.Command) func() ca.Query {
	query := queryFlags(cmd)
	template := cmd.Flags().String("template", "", "only those from the template of this `NAME`")
	return func() ca.Query {
		q := query()
		q.Template = *template
		// A template's file is recorded under its name, without folder and extension.
		if extension := filepath.Ext(q.Template); extension == ".yaml" || extension == ".yml" {
			q.Template = strings.TrimSuffix(filepath.Base(q.Template), extension)
		}
		return q
	}
}

func (a *app) listCommand() *cobra.Command {
	format := "text"
	cmd := &cobra.Command{
		Use:   "list",
		Short: "List the certificates on record",
		Long: `List the certificates on record, oldest first. With --json, each is one line.
--format csv gives every field, in a form that is safe to open in a spreadsheet
and that "dlmsca revoke --from" reads.`,
		Example: `  dlmsca list
  dlmsca list --title 4D4D4D --status revoked
  dlmsca list --lot PO-4711 --format csv > lot.csv
  dlmsca list --template client-datasign --since 2026-03-01
  dlmsca list --expires-within 90d --json`,
		Args: cli.Args(0, 0),
	}
	query := queryFlagsWithTemplate(cmd)
	cli.Flag(cmd, &format, "format", "FORMAT", "text, json or csv (default text)", parseListFormat)
	cli.Complete(cmd, "format", listFormats...)
	a.JSONFlag(cmd)
	cmd.MarkFlagsMutuallyExclusive("format", "json")
	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		pki, err := a.openAuthority(cmd.Context())
		if err != nil {
			return err
		}
		defer pki.Close()
		var out recordWriter = &recordTable{app: a}
		switch {
		case a.JSON || format == "json":
			out = recordLines{a}
		case format == "csv":
			out = recordcsv.NewWriter(a.Stdout)
		}
		return a.list(pki.List(cmd.Context(), query()), out)
	}
	return cmd
}

var listFormats = []string{"text", "json", "csv"}

func parseListFormat(name string) (string, error) {
	name = strings.ToLower(name)
	if !slices.Contains(listFormats, name) {
		return "", errors.New("choose text, json or csv")
	}
	return name, nil
}

func (a *app) list(records iter.Seq2[ca.Record, error], out recordWriter) error {
	var unusable revokedIssuerCount
	defer unusable.warn(a)
	found := false
	for r, err := range records {
		if err == nil {
			err = out.Write(r)
		}
		if err != nil {
			if found {
				_ = out.Flush() // the first error counts
			}
			return err
		}
		found = true
		unusable.count(r)
	}
	if _, isJSON := out.(recordLines); !found && !isJSON {
		a.Notef("no certificate matches")
	}
	return out.Flush()
}

// A recordWriter prints records in one of the formats of "dlmsca list".
type recordWriter interface {
	Write(ca.Record) error
	Flush() error
}

// recordLines prints each record as a line of JSON.
type recordLines struct{ *app }

func (l recordLines) Write(r ca.Record) error {
	r.Certificate = nil
	return l.PrintJSON(r)
}

func (recordLines) Flush() error { return nil }

// A recordTable is aligned a page at a time, since there may be millions of rows.
// It has the column LOT from the first page that has a lot.
type recordTable struct {
	*app
	page    []ca.Record
	started bool
	hasLots bool
}

func (t *recordTable) Write(r ca.Record) error {
	const pageSize = 1000
	r.Certificate = nil
	t.page = append(t.page, r)
	if len(t.page) < pageSize {
		return nil
	}
	return t.Flush()
}

func (t *recordTable) Flush() error {
	hasLots := t.hasLots || slices.ContainsFunc(t.page, func(r ca.Record) bool { return r.Lot != "" })
	table := t.Table()
	row := func(lot string, cells ...string) {
		if hasLots {
			cells = append(cells, lot)
		}
		table.Row(cells...)
	}
	if len(t.page) > 0 && (!t.started || hasLots != t.hasLots) {
		row("LOT", "SERIAL", "PROFILE", "STATUS", "EXPIRES", "CA", "HOLDER")
	}
	for _, r := range t.page {
		row(cmp.Or(r.Lot, "-"), r.Serial.String(), cmp.Or(r.Profile.String(), "-"), string(r.Status), expiry(r.NotAfter, time.DateOnly), r.CA, r.Holder())
	}
	table.Flush()
	t.page = t.page[:0]
	t.started = true
	t.hasLots = hasLots
	return nil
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
