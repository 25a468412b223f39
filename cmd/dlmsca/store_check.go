package main

import (
	"cmp"
	"context"
	"crypto/sha256"
	"encoding/hex"
	"errors"
	"fmt"
	"strings"

	"github.com/spf13/cobra"

	"github.com/dlmsca/dlmsca/ca"
	"github.com/dlmsca/dlmsca/internal/cli"
	"github.com/dlmsca/dlmsca/store"
)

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
		Long: `Read the whole store. Verify its checksums, indexes and counts, the hash chain of
the audit log, that each record matches its last log entry, and every signature.
It needs no key and changes nothing. Exit status 1 means that damage was found.

The printed hash covers the whole log. Keep a copy outside the store: it proves
later that nothing up to that entry was rewritten. With --since-hash, the check
finds that hash in the log, and reads only what has changed since. That is quick
in a large store, but finds no damage in older records or in the indexes.`,
		Example: `  dlmsca store check
  dlmsca store check --quick --json
  dlmsca store check --since-hash "$(cat last-hash.txt)"`,
		Args: cli.Args(0, 0),
		RunE: func(cmd *cobra.Command, _ []string) error {
			checked, err := a.checkStore(cmd.Context(), opts)
			if errors.Is(err, store.ErrDamaged) {
				return a.reportCheck(&ca.Checked{Problems: []error{err}}, opts)
			}
			if err != nil {
				return err
			}
			return a.reportCheck(checked, opts)
		},
	}
	cmd.Flags().BoolVar(&opts.SkipSignatures, "quick", false, "skip the certificates' signatures, which take most of the time")
	cli.Flag(cmd, &opts.SinceLogHash, "since-hash", "HASH", "check only what has changed since an earlier check printed this hash", parseLogHash)
	a.JSONFlag(cmd)
	return cmd
}

func parseLogHash(text string) (*[sha256.Size]byte, error) {
	hash, err := hex.DecodeString(strings.TrimSpace(text))
	if err != nil || len(hash) != sha256.Size {
		return nil, errors.New("a log hash has 64 hex digits, as dlmsca store check prints it")
	}
	return (*[sha256.Size]byte)(hash), nil
}

func (a *app) checkStore(ctx context.Context, opts ca.CheckOptions) (*ca.Checked, error) {
	pki, err := a.openPKI(ctx)
	if err != nil {
		return nil, err
	}
	defer pki.Close()
	bar := lazyBar{w: a.Stderr, unit: "signatures"}
	opts.Progress = bar.set
	checked, err := pki.Check(ctx, opts)
	bar.finish()
	return checked, err
}

func (a *app) reportCheck(c *ca.Checked, opts ca.CheckOptions) (err error) {
	r := storeCheckReport{Passed: c.Problems == nil, Verified: c.Verified, Unverified: c.Unverified, Problems: []string{}}
	for _, problem := range c.Problems {
		r.Problems = append(r.Problems, problem.Error())
	}
	if r.Passed {
		r.storeSummary = new(toStoreSummary(c.Summary))
	} else {
		for _, problem := range r.Problems[:len(r.Problems)-1] {
			a.Report(errors.New(problem)) // without a hint, which only the last problem prints
		}
		err = cli.Refusal(c.Problems[len(c.Problems)-1])
	}
	if a.JSON {
		errPrint := a.PrintJSON(r)
		return cmp.Or(errPrint, err)
	}
	if r.Passed {
		subject := "the store"
		if opts.SinceLogHash != nil {
			subject = "the changes since that hash"
		}
		a.Printf("%s passed the check: %v", subject, r.storeSummary)
		if !opts.SkipSignatures {
			a.Printf("signatures verified: %d%s", r.Verified, bracketsIf(r.Unverified > 0, fmt.Sprintf("records without a signature: %d", r.Unverified)))
		}
		a.Printf("hash of log entry %d: %s", r.LogEntries, r.LogHash)
	}
	return err
}
