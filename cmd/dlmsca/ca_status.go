package main

import (
	"cmp"
	"fmt"

	"github.com/spf13/cobra"

	"github.com/dlmsca/dlmsca/ca"
	"github.com/dlmsca/dlmsca/internal/cli"
)

func (a *app) caStatusCommand() *cobra.Command {
	var opts ca.HealthOptions
	cmd := &cobra.Command{
		Use:   "status",
		Short: "Report problems and what is about to expire, for cron and monitoring",
		Long: `Show each CA's expiry and its CRL's next update, and the certificates that are
about to expire and have not been renewed. It needs no passphrase or PIN.
With --server, the account must read all system titles and CAs.

It exits 1 if there is a problem, and prints one line for each on standard error:
a CA or certificate expires soon, a CRL is due, a revocation is not on a CRL yet,
a Sub-CA's HSM token is missing, or the database does not accept writes.`,
		Example: `  dlmsca ca status
  dlmsca ca status --expires-within 90d --ca-within 5y --json`,
		Args: cli.Args(0, 0),
		RunE: func(cmd *cobra.Command, _ []string) error {
			pki, err := a.openAuthority(cmd.Context())
			if err != nil {
				return err
			}
			defer pki.Close()
			if local, ok := pki.(*ca.PKI); ok { // A server probes by itself.
				if err := local.Probe(cmd.Context()); err != nil {
					return err
				}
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
				return cli.ErrRefusalReported
			}
			return err
		},
	}
	cli.Flag(cmd, &opts.Within, "expires-within", "SPAN", "how far ahead to look for certificates that expire (default 30d, or a certificate's last quarter if that is shorter)", cli.ParseSpan)
	cli.Flag(cmd, &opts.CAWithin, "ca-within", "SPAN", "how far ahead to look for CAs that expire (default 1y, or --expires-within if that is longer)", cli.ParseSpan)
	cli.Flag(cmd, &opts.CRLWithin, "crl-within", "SPAN", "how far ahead to look for CRLs that are due (default a quarter of each CRL's validity)", cli.ParseSpan)
	a.JSONFlag(cmd)
	return cmd
}

func (a *app) printHealth(h *ca.Health) {
	table := a.Table()
	table.Row("CA", "STATE", "EXPIRES", "CRL", "NEXT UPDATE")
	for _, c := range h.CAs {
		number := "none"
		next := "-"
		if c.CRL != nil {
			number = cmp.Or(c.CRL.Number, "unnumbered")
			if !c.CRL.NextUpdate.IsZero() {
				next = cli.FormatTime(c.CRL.NextUpdate)
			}
		}
		table.Row(c.Name, stateOf(c), expiryDate(c.NotAfter), number, next)
	}
	table.Flush()
	if h.Expiring > 0 {
		a.Printf("")
		table.Row("EXPIRES", "CERTIFICATE")
		for _, r := range h.Soonest {
			table.Row(expiryDate(r.NotAfter), describe(r))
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
