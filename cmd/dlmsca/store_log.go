package main

import (
	"cmp"
	"context"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/dlmsca/dlmsca/ca"
	"github.com/dlmsca/dlmsca/cert"
	"github.com/dlmsca/dlmsca/internal/cli"
	"github.com/dlmsca/dlmsca/store"
)

type logLine struct {
	Seq    uint64       `json:"seq"`
	Time   time.Time    `json:"time"`
	Actor  string       `json:"actor"`
	Action store.Action `json:"action"`
	CA     string       `json:"ca,omitempty"`
	Serial cert.Serial  `json:"serial,omitzero"`
	Space  string       `json:"space,omitempty"`
	Name   string       `json:"name,omitempty"`
	Detail string       `json:"detail,omitempty"`
	Hash   string       `json:"hash"`
}

func (a *app) storeLogCommand() *cobra.Command {
	var after uint64
	var last uint64
	cmd := &cobra.Command{
		Use:   "log [SERIAL|TITLE|CERT]",
		Short: "Show the audit log: who changed what, and when",
		Long: `Show the audit log, oldest first: every certificate issued, revoked, put on hold
or released, every CRL, and every change to a CA or a setting, with who did it.
An argument limits it to one certificate, or to those of a system title.

With --json there is one object on each line, with the entry's hash, which
covers all entries up to it. "dlmsca store check" verifies that chain.`,
		Example: `  dlmsca store log --last 20
  dlmsca store log 4D4D4D0000BC614E
  dlmsca store log --after 1500 --json`,
		Args: cli.Args(0, 1),
		RunE: func(cmd *cobra.Command, args []string) error {
			if cmd.Flags().Changed("last") && last == 0 {
				return cli.Usagef("--last must be 1 or more")
			}
			pki, err := a.openPKI(cmd.Context())
			if err != nil {
				return err
			}
			defer pki.Close()
			printer := logPrinter{app: a, table: a.Table()}
			defer printer.table.Flush()
			if len(args) == 1 {
				return a.eachEntryAbout(cmd.Context(), pki, args[0], after, last, printer.print)
			}
			err = pki.Store().View(cmd.Context(), func(tx *store.Tx) error {
				summary, err := tx.Summary()
				if last > 0 && last < summary.LogLength {
					after = max(after, summary.LogLength-last)
				}
				return err
			})
			if err != nil {
				return err
			}
			return pki.Store().EachEntry(cmd.Context(), store.LogQuery{After: after}, printer.print)
		},
	}
	cmd.Flags().Uint64Var(&after, "after", 0, "only the entries after number `N`")
	cmd.Flags().Uint64Var(&last, "last", 0, "only the last `N` entries")
	a.JSONFlag(cmd)
	return cmd
}

func (a *app) eachEntryAbout(ctx context.Context, pki *ca.PKI, arg string, after, last uint64, visit func(*store.Entry) error) error {
	records, err := a.find(ctx, pki, arg, "")
	if err != nil {
		return err
	}
	var entries []*store.Entry
	err = pki.Store().View(ctx, func(tx *store.Tx) error {
		for _, r := range records {
			history, err := tx.History(r.ID)
			if err != nil {
				return err
			}
			entries = append(entries, history...)
		}
		return nil
	})
	slices.SortFunc(entries, func(a, b *store.Entry) int { return cmp.Compare(a.Seq, b.Seq) })
	for i, e := range entries {
		if err == nil && e.Seq > after && (last == 0 || uint64(len(entries)-i) <= last) {
			err = visit(e)
		}
	}
	return err
}

type logPrinter struct {
	*app
	table cli.Table
	rows  int
}

func (p *logPrinter) print(e *store.Entry) error {
	if p.JSON {
		return p.PrintJSON(logLine{e.Seq, e.Time, e.Actor, e.Action, e.CA, e.Serial, e.Space, e.Name, e.Detail, fmt.Sprintf("%X", e.Hash)})
	}
	if p.rows == 0 {
		p.table.Row("ENTRY", "TIME", "ACTOR", "ACTION", "CA", "WHAT")
	}
	what := slices.DeleteFunc([]string{e.Serial.String(), e.Space, e.Name, e.Detail}, func(s string) bool { return s == "" })
	p.table.Row(fmt.Sprint(e.Seq), cli.FormatTime(e.Time), e.Actor, string(e.Action), cmp.Or(e.CA, "-"), strings.Join(what, " "))
	p.rows++
	if p.rows%store.MaxPage == 0 { // aligned a page at a time, since there may be millions
		p.table.Flush()
	}
	return nil
}
