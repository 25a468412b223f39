package main

import (
	"cmp"
	"context"
	"fmt"

	"github.com/spf13/cobra"

	"github.com/dlmsca/dlmsca/ca"
	"github.com/dlmsca/dlmsca/internal/cli"
	"github.com/dlmsca/dlmsca/internal/hint"
)

func (a *app) renewCommand() *cobra.Command {
	var template, out string
	var opts ca.RenewOptions
	cmd := &cobra.Command{
		Use:   "renew SERIAL|CERT | --due | --expires-within SPAN",
		Short: "Renew a certificate: the same key, a new serial and validity",
		Long: `Issue a new certificate for the same key, from the same template. No CSR is
needed. The old certificate stays valid until it expires. For one of this PKI's
CAs, the new certificate also replaces certs/NAME.pem.

--expires-within renews all certificates that expire within that time, writes one
PEM bundle, and exits 1 if some were refused. It is safe to repeat: it skips CAs,
certificates that have been renewed, and renewals in the first half of their
validity.

--due does the same for the certificates that "dlmsca ca status" reports. It leaves
a short-lived certificate until the last quarter of its validity.`,
		Example: `  dlmsca renew client.pem --out client-new.pem
  dlmsca renew pki/certs/sub.pem
  dlmsca renew --due --out renewed.pem
  dlmsca renew --expires-within 90d --title 4D4D4D --out renewed.pem`,
		Args: cli.Args(0, 1),
	}
	query := queryFlags(cmd)
	_ = cmd.Flags().MarkHidden("status") // only valid ones are renewed
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		ctx := cmd.Context()
		q := query()
		namesOne := len(args) == 1 && q == ca.Query{CA: q.CA} && !opts.Due
		selectsDue := len(args) == 0 && (opts.Due || !q.ExpiresBefore.IsZero()) && cmp.Or(q.Status, ca.Valid) == ca.Valid
		if !namesOne && !selectsDue {
			return cli.Usagef("name one certificate, or select valid ones with --expires-within or --due")
		}
		pki, err := a.openPKI(ctx)
		if err != nil {
			return err
		}
		defer pki.Close()
		if template != "" {
			opts.Template, err = pki.Template(ctx, template)
			if err != nil {
				return err
			}
		}
		if len(args) == 0 {
			return a.renewDue(ctx, pki, q, opts, out)
		}
		selector, err := a.selector(args[0])
		if err != nil {
			return err
		}
		selector.CA = q.CA
		var issued *ca.Issued
		err = a.issueAndWrite(out, func() (*ca.Issued, error) {
			issued, err = pki.Renew(ctx, selector, opts)
			return issued, err
		})
		if err != nil {
			return err
		}
		return a.noteIssuedCA(ctx, pki, issued)
	}
	cmd.Flags().BoolVar(&opts.Due, "due", false, `renew the certificates that "dlmsca ca status" reports`)
	templateFlag(cmd, &template, ", instead of the original one")
	cmd.Flags().StringVar(&out, "out", "", "write the PEM to `FILE`, not to standard output")
	a.JSONFlag(cmd)
	return cmd
}

func (a *app) renewDue(ctx context.Context, pki *ca.PKI, q ca.Query, opts ca.RenewOptions, out string) error {
	result, err := a.openResult(out)
	if err != nil {
		return err
	}
	defer result.abort()
	var renewed, refused int
	var failure error
	for r, err := range pki.RenewDue(ctx, q, opts) {
		switch {
		case err != nil:
			failure = err
		case r.Refusal != nil:
			refused++
			a.Report(fmt.Errorf("%s: %w", describe(r.Old), r.Refusal))
		default:
			renewed++
			failure = a.writeRenewal(result, r)
		}
		if failure != nil {
			break
		}
	}
	// A repeated run renews nothing, and must not replace the first run's file
	// with an empty one.
	if renewed > 0 {
		if err := result.write(nil); err != nil {
			return hint.With(err, "the renewals are in the store: dlmsca export writes them")
		}
	}
	a.Notef("renewed %d, refused %d", renewed, refused)
	if failure == nil && refused > 0 {
		return cli.ErrRefusalReported
	}
	return failure
}

func (a *app) writeRenewal(result *result, r ca.Renewal) error {
	a.Warn(r.Issued.Warnings...)
	if !a.JSON || result.file != nil {
		if _, err := result.stream().Write(r.Issued.Certificate.PEM()); err != nil {
			return err
		}
	}
	if a.JSON {
		return a.PrintJSON(struct {
			*ca.Issued
			Renews string `json:"renews"`
		}{r.Issued, r.Old.Serial.String()})
	}
	a.Notef("renewed %v as %s, %s", r.Old.Serial, describe(r.Issued.Record), until(r.Issued.NotAfter))
	return nil
}
