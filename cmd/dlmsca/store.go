package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/spf13/cobra"

	"github.com/dlmsca/dlmsca/ca"
	"github.com/dlmsca/dlmsca/internal/cli"
	"github.com/dlmsca/dlmsca/internal/progress"
	"github.com/dlmsca/dlmsca/store"
)

func (a *app) storeCommands() []*cobra.Command {
	group := cli.Group("store", "Check, back up, restore and move the record of issuance",
		a.storeCheckCommand(), a.storeLogCommand(), a.storeBackupCommand(), a.storeRestoreCommand(), a.storeMigrateCommand())
	group.Example = `  dlmsca store check
  dlmsca store backup monday.zip
  dlmsca store log --last 20`
	return []*cobra.Command{group}
}

// storeSummary is the part that the reports of the store's commands share.
type storeSummary struct {
	CAs          uint64    `json:"cas"`
	Certificates uint64    `json:"certificates"`
	LogEntries   uint64    `json:"log_entries"`
	LogHash      string    `json:"log_hash"`
	LastChange   time.Time `json:"last_change,omitzero"`
}

func summarise(s store.Summary) storeSummary {
	return storeSummary{s.CAs, s.Certificates, s.LogLength, fmt.Sprintf("%X", s.LogHash), s.LastChange}
}

func (s storeSummary) String() string {
	return fmt.Sprintf("CAs %d, certificates %d, log entries %d, last change %s", s.CAs, s.Certificates, s.LogEntries, cli.FormatTime(s.LastChange))
}

// orEmpty makes JSON say [] and not null.
func orEmpty(list []string) []string { return append([]string{}, list...) }

type storeCheckReport struct {
	Passed bool `json:"passed"`
	*storeSummary
	Verified   int      `json:"signatures_verified"`
	Unverified int      `json:"without_signature"`
	Problems   []string `json:"problems"`
}

func (a *app) storeCheckCommand() *cobra.Command {
	var opts ca.CheckOptions
	cmd := &cobra.Command{
		Use:   "check",
		Short: "Look for damage in the store",
		Long: `Read the whole store, and verify its checksums, indexes and counts, the log's hash
chain, that each record is what the log last said of it, and every signature.
It needs no key and changes nothing. Exit status 1 means that damage was found.

The hash that it prints stands for the whole history. Noted somewhere else, it
shows later that nothing up to that entry was rewritten: see "dlmsca store log".`,
		Example: `  dlmsca store check
  dlmsca store check --quick --json`,
		Args: cli.Args(0, 0),
		RunE: func(cmd *cobra.Command, _ []string) error {
			checked, err := a.checkStore(cmd.Context(), opts)
			if errors.Is(err, store.ErrDamaged) {
				checked, err = &ca.Checked{Problems: []error{err}}, nil
			}
			if err != nil {
				return err
			}
			return a.reportCheck(checked, opts)
		},
	}
	cmd.Flags().BoolVar(&opts.SkipSignatures, "quick", false, "leave out the certificates' signatures, which take most of the time")
	a.JSONFlag(cmd)
	return cmd
}

func (a *app) checkStore(ctx context.Context, opts ca.CheckOptions) (*ca.Checked, error) {
	pki, err := a.openPKI(ctx)
	if err != nil {
		return nil, err
	}
	defer pki.Close()
	var bar *progress.Bar
	shown := 0
	opts.Progress = func(done, total int) {
		if bar == nil {
			bar = progress.New(a.Stderr, "signatures", total)
		}
		bar.Add(done - shown)
		shown = done
	}
	checked, err := pki.Check(ctx, opts)
	if bar != nil {
		bar.Finish()
	}
	return checked, err
}

func (a *app) reportCheck(c *ca.Checked, opts ca.CheckOptions) (err error) {
	r := storeCheckReport{Passed: c.Problems == nil, Verified: c.Verified, Unverified: c.Unverified, Problems: []string{}}
	for _, problem := range c.Problems {
		r.Problems = append(r.Problems, problem.Error())
	}
	if r.Passed {
		r.storeSummary = new(summarise(c.Summary))
	} else {
		for _, problem := range r.Problems[:len(r.Problems)-1] {
			a.Report(errors.New(problem)) // the last one gives the hint
		}
		err = cli.No(c.Problems[len(c.Problems)-1])
	}
	if a.JSON {
		return cmp.Or(a.PrintJSON(r), err)
	}
	if r.Passed {
		a.Printf("the store is sound: %v", r.storeSummary)
		if !opts.SkipSignatures {
			a.Printf("signatures verified: %d%s", r.Verified, remark(r.Unverified > 0, fmt.Sprintf("records with none to verify: %d", r.Unverified)))
		}
		a.Printf("hash of log entry %d: %s", r.LogEntries, r.LogHash)
	}
	return err
}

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
to the folder's store.db. The copy is checked before the folder is switched to
it, by its file store.url. The old store is set aside, never deleted.

From the start, the old store takes no more changes; restart dlmscad afterwards.
If the command is interrupted, run it again.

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
				return a.PrintJSON(storeMigrateReport{moved.From, moved.To, moved.Aside, summarise(moved.Summary)})
			case moved.Aside == "":
				a.Printf("the store is at %s already, and takes changes", moved.To)
			default:
				a.Printf("moved the store to %s and checked it: %v", moved.To, summarise(moved.Summary))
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
