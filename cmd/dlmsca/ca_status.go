package main

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/spf13/cobra"

	"github.com/dlmsca/dlmsca/ca"
	"github.com/dlmsca/dlmsca/internal/cli"
	"github.com/dlmsca/dlmsca/internal/hint"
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
					err = cmp.Or(err, a.PrintJSON(c))
				}
				return err
			}
			table := a.Table()
			defer table.Flush()
			table.Row("NAME", "STATE", "SUITE", "PARENT", "EXPIRES", "KEY", "SUBJECT")
			for _, c := range list {
				name, suite := c.Name, "other"
				if c.Default {
					name += " *"
				}
				if c.Suite != 0 {
					suite = c.Suite.String()
				}
				table.Row(name, stateOf(c), suite, cmp.Or(c.Parent, "-"), dayOf(c.NotAfter), keyPlaceOf(c), c.Subject)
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

func keyPlaceOf(c ca.Info) string {
	switch {
	case hsm.IsURI(c.Key):
		return "hsm"
	case c.KeyHere:
		return "file"
	}
	return "elsewhere"
}

func dayOf(t time.Time) string {
	if t.IsZero() {
		return "-"
	}
	return expiry(t, time.DateOnly)
}

func (a *app) caStatusCommand() *cobra.Command {
	var opts ca.HealthOptions
	cmd := &cobra.Command{
		Use:   "status",
		Short: "Report faults and what is about to expire, for cron and monitoring",
		Long: `Show each CA's expiry and its CRL's next update, and the certificates that are
about to expire and have not been renewed. It needs no passphrase or PIN.

It exits 1 ahead of time, with one line for each problem on standard error: a CA
or certificate expires soon, a CRL is due, a revocation is on no CRL yet, a
Sub-CA's HSM token is missing, or the database takes no writes.`,
		Example: `  dlmsca ca status
  dlmsca ca status --expires-within 90d --ca-within 5y --json`,
		Args: cli.Args(0, 0),
		RunE: func(cmd *cobra.Command, _ []string) error {
			pki, err := a.openPKI(cmd.Context())
			if err != nil {
				return err
			}
			defer pki.Close()
			opts.CAWithin = cmp.Or(opts.CAWithin, max(opts.Within, 365*24*time.Hour))
			if err := pki.Probe(cmd.Context()); err != nil {
				return err
			}
			health, err := pki.Health(cmd.Context(), opts)
			if err != nil {
				return err
			}
			for i, problem := range health.Problems {
				health.Problems[i].Fix = cli.Reword(problem.Fix)
			}
			if a.JSON {
				err = a.PrintJSON(struct {
					Passed bool `json:"passed"`
					*ca.Health
				}{len(health.Problems) == 0, health})
			} else {
				a.printHealth(health)
			}
			if err == nil && len(health.Problems) > 0 {
				return cli.ErrNo
			}
			return err
		},
	}
	cli.Flag(cmd, &opts.Within, "expires-within", "SPAN", "how far ahead to look for certificates that end (default 30d)", cli.ParseSpan)
	cli.Flag(cmd, &opts.CAWithin, "ca-within", "SPAN", "how far ahead to look for CAs that end (default 1y, or --expires-within if that is longer)", cli.ParseSpan)
	cli.Flag(cmd, &opts.CRLWithin, "crl-within", "SPAN", "how far ahead to look for CRLs that are due (default a quarter of each list's life)", cli.ParseSpan)
	a.JSONFlag(cmd)
	return cmd
}

func (a *app) printHealth(h *ca.Health) {
	table := a.Table()
	table.Row("CA", "STATE", "EXPIRES", "CRL", "NEXT UPDATE")
	for _, c := range h.CAs {
		number, next := "none", "-"
		if c.CRL != nil {
			if number = cmp.Or(c.CRL.Number, "unnumbered"); !c.CRL.NextUpdate.IsZero() {
				next = cli.FormatTime(c.CRL.NextUpdate)
			}
		}
		table.Row(c.Name, stateOf(c), dayOf(c.NotAfter), number, next)
	}
	table.Flush()
	if h.Expiring > 0 {
		a.Printf("")
		table.Row("EXPIRES", "CERTIFICATE")
		for _, r := range h.Soonest {
			table.Row(dayOf(r.NotAfter), describe(r))
		}
		if more := h.Expiring - len(h.Soonest); more > 0 {
			table.Row("later", fmt.Sprintf("%d more", more))
		}
		table.Flush()
	}
	for _, p := range h.Problems {
		message := p.Message
		if p.Err != nil {
			message += ": " + p.Err.Error()
		}
		a.Notef("problem: %s (%s)", message, p.Fix)
	}
}

// addAllFlag gives the command "crl" its --all, so that a cron job needs no
// change after a rollover.
func (a *app) addAllFlag(cmd *cobra.Command, opts *ca.CRLOptions) {
	var all bool
	cmd.Flags().BoolVar(&all, "all", false, "sign the list of every active or retired Sub-CA (or root, if there is no other CA), into crls/ only")
	for _, other := range []string{"ca", "out", "format", "newest"} {
		cmd.MarkFlagsMutuallyExclusive("all", other)
	}
	one := cmd.RunE
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		if !all {
			return one(cmd, args)
		}
		pki, err := a.openPKI(cmd.Context())
		if err != nil {
			return err
		}
		defer pki.Close()
		list, err := pki.CAs(cmd.Context())
		if err != nil {
			return err
		}
		var outcome error
		signed, onlyRoots := false, !slices.ContainsFunc(list, func(c ca.Info) bool { return !c.Root })
		for _, c := range list {
			// A revoked CA's key may have been destroyed, which must not fail every run.
			if !c.CanSignCRL || c.Revocation != nil {
				continue
			}
			if c.Root && !onlyRoots {
				if c.CRLOutdated {
					a.Warn(fmt.Sprintf("the root %q has revocations or releases that no CRL shows yet: dlmsca crl --ca %s", c.Name, c.Name))
				}
				continue
			}
			opts.CA, signed = c.Name, true
			made, err := pki.SignCRL(cmd.Context(), *opts)
			if err == nil {
				err = a.reportCRL(made)
			}
			if err != nil { // one key that is away must not let the other lists go stale
				a.Report(fmt.Errorf("CA %q: %w", c.Name, err))
				outcome = cli.ErrReported
			}
		}
		if !signed {
			return cli.No(hint.With(errors.New("no Sub-CA here can sign a CRL"), "a root's is made with --ca NAME"))
		}
		return outcome
	}
}
