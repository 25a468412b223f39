package main

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/dlmsca/dlmsca/ca"
	"github.com/dlmsca/dlmsca/internal/cli"
	"github.com/dlmsca/dlmsca/internal/hint"
)

type crlReport struct {
	CA         string    `json:"ca"`
	Number     string    `json:"number"` // in decimal; it may have 20 bytes
	Entries    int       `json:"entries"`
	ThisUpdate time.Time `json:"this_update"`
	NextUpdate time.Time `json:"next_update"`
}

func (a *app) crlCommand() *cobra.Command {
	var opts ca.CRLOptions
	var out string
	var der, newest, all bool
	cmd := &cobra.Command{
		Use:   "crl",
		Short: "Sign a CA's next CRL",
		Long: `Sign a CA's next certificate revocation list (CRL), and print it as PEM. The
newest is also kept in DER as crls/NAME.crl in the PKI's folder, for publishing.

A root's CRL is valid for a year, and a Sub-CA's for 30 days. Sign the next one in
time: a validator that checks revocation rejects all certificates of a CA whose
CRL has expired.`,
		Example: `  dlmsca crl --out sub.crl
  dlmsca crl --all
  dlmsca crl --ca root --validity 2y --format der --out root.crl`,
		Args: cli.Args(0, 0),
		RunE: func(cmd *cobra.Command, _ []string) error {
			pki, err := a.openPKI(cmd.Context())
			if err != nil {
				return err
			}
			defer pki.Close()
			if all {
				return a.signAllCRLs(cmd.Context(), pki, opts)
			}
			result, err := a.openResult(out)
			if err != nil {
				return err
			}
			defer result.abort()
			var made *ca.CRL
			if newest {
				made, err = pki.NewestCRL(cmd.Context(), opts.CA)
			} else {
				made, err = pki.SignCRL(cmd.Context(), opts)
			}
			if err != nil {
				return err
			}
			if !a.JSON || !toStdout(out) {
				data := made.List.Raw()
				if !der {
					data = made.List.PEM()
				}
				if err := result.write(data); err != nil {
					return err
				}
			}
			return a.reportCRL(made)
		},
	}
	caFlag(cmd, &opts.CA, "the `NAME` of the CA (default: the one active Sub-CA)")
	cli.Flag(cmd, &opts.Validity, "validity", "SPAN", "the time until the next CRL is due, such as 7d or 1y", cli.ParseSpan)
	cmd.Flags().StringVar(&out, "out", "", "write the CRL to `FILE`, not to standard output")
	cli.Flag(cmd, &der, "format", "FORMAT", "pem (the default) or der", func(s string) (bool, error) {
		s = strings.ToLower(s)
		if s != "pem" && s != "der" {
			return false, errors.New("a CRL is written as pem or der")
		}
		return s == "der", nil
	})
	cli.Complete(cmd, "format", "pem", "der")
	cmd.Flags().BoolVar(&newest, "newest", false, "write the last CRL again instead of signing one; this needs no key")
	cmd.MarkFlagsMutuallyExclusive("newest", "validity")
	cmd.Flags().BoolVar(&opts.DropExpired, "drop-expired", false, "leave out certificates that expired at least one CRL period ago, except compromised keys, holds and CAs")
	cmd.MarkFlagsMutuallyExclusive("newest", "drop-expired")
	a.JSONFlag(cmd)
	cmd.Flags().BoolVar(&all, "all", false, "sign the CRL of every active or retired Sub-CA (or root, if there is no other CA), into crls/ only")
	for _, other := range []string{"ca", "out", "format", "newest"} {
		cmd.MarkFlagsMutuallyExclusive("all", other)
	}
	return cmd
}

func (a *app) reportCRL(made *ca.CRL) error {
	a.Warn(made.Warnings...)
	number, err := made.List.Number()
	if err != nil {
		return err
	}
	r := crlReport{made.CA, number.String(), made.List.Len(), made.List.ThisUpdate(), made.List.NextUpdate()}
	if a.JSON {
		return a.PrintJSON(r)
	}
	a.Notef("CRL %s of CA %q: %d revoked or on hold, next update by %s", r.Number, r.CA, r.Entries, cli.FormatTime(r.NextUpdate))
	return nil
}

// signAllCRLs signs the CRL of every Sub-CA, so that a cron job needs no change
// after a rollover. It skips the roots, whose keys are usually offline, unless
// the PKI has no other CA.
func (a *app) signAllCRLs(ctx context.Context, pki *ca.PKI, opts ca.CRLOptions) error {
	cas, err := pki.CAs(ctx)
	if err != nil {
		return err
	}
	hasSubCA := slices.ContainsFunc(cas, func(c ca.Info) bool { return !c.Root && !c.Foreign })
	tried := false
	var outcome error
	for _, c := range cas {
		// A revoked CA's key may have been destroyed, which must not fail every run.
		if !c.CanSignCRL || c.Revocation != nil {
			continue
		}
		if c.Root && hasSubCA {
			if c.CRLOutdated {
				a.Warn(fmt.Sprintf("the root %q has revocations or releases that no CRL shows yet: dlmsca crl --ca %s", c.Name, c.Name))
			}
			continue
		}
		tried = true
		opts.CA = c.Name
		made, err := pki.SignCRL(ctx, opts)
		if err == nil {
			err = a.reportCRL(made)
		}
		if err != nil { // one unavailable key must not let the other CRLs expire
			a.Report(fmt.Errorf("CA %q: %w", c.Name, err))
			outcome = cli.ErrReported
		}
	}
	if !tried {
		return cli.Refusal(hint.With(errors.New("no Sub-CA here can sign a CRL"), "sign a root's CRL with --ca NAME"))
	}
	return outcome
}
