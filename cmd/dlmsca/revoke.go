package main

import (
	"cmp"
	"context"
	"errors"

	"github.com/spf13/cobra"

	"github.com/dlmsca/dlmsca/ca"
	"github.com/dlmsca/dlmsca/cert"
	"github.com/dlmsca/dlmsca/internal/cli"
	"github.com/dlmsca/dlmsca/internal/hint"
	"github.com/dlmsca/dlmsca/profiles"
	"github.com/dlmsca/dlmsca/systitle"
)

func (a *app) revokeCommands() []*cobra.Command {
	return []*cobra.Command{a.revokeCommand(), a.releaseCommand(), a.crlCommand()}
}

func (a *app) revokeCommand() *cobra.Command {
	var opts ca.RevokeOptions
	cmd := &cobra.Command{
		Use:   "revoke SERIAL|CERT... --reason REASON",
		Short: "Revoke certificates, or put them on hold",
		Long: `Revoke certificates, named by serial, by file, by --title or in a list. One that
is unknown refuses them all. No key is needed: "dlmsca crl" publishes the result.
A revoked Sub-CA stops issuing at once.

Only what you name is revoked. If a key was renewed, name each of its certificates,
or its --title; a warning lists any that you have left valid.

The reasons are those of RFC 5280: keyCompromise, cACompromise, affiliationChanged,
superseded, cessationOfOperation, privilegeWithdrawn, aACompromise and unspecified
are final. certificateHold lasts until "dlmsca release".

A list has one serial, title or certificate file on each line. It may also be a
PEM bundle, a CSV or XLSX table with a column "serial", or else "title", or the
output of "dlmsca list --json".`,
		Example: `  dlmsca revoke meter.pem --reason keyCompromise --invalid-since 2026-03-01
  dlmsca revoke --title 4D4D4D0000BC614E --reason cessationOfOperation
  dlmsca revoke --from scrapped.csv --reason cessationOfOperation
  dlmsca list --title 4D4D4D01 --json | dlmsca revoke --from - --reason certificateHold
  dlmsca revoke client.pem --reason certificateHold`,
	}
	cli.Flag(cmd, &opts.Reason, "reason", "REASON", "why, in the words of RFC 5280", cert.ParseReason)
	cli.Complete(cmd, "reason", "keyCompromise", "cACompromise", "affiliationChanged", "superseded",
		"cessationOfOperation", "certificateHold", "privilegeWithdrawn", "unspecified")
	cli.Flag(cmd, &opts.InvalidSince, "invalid-since", "TIME", "when the certificate became invalid, if that is known: a date, or RFC 3339", cli.ParseTime)
	cli.Require(cmd, "reason")
	return a.withTargets(cmd, &opts)
}

func (a *app) releaseCommand() *cobra.Command {
	return a.withTargets(&cobra.Command{
		Use:   "release SERIAL|CERT...",
		Short: "Release certificates from hold",
		Long: `Make certificates valid again that were revoked with the reason certificateHold.
They are named as for "dlmsca revoke", and leave the next CRL.`,
		Example: `  dlmsca release client.pem
  dlmsca release --title 4D4D4D0000BC614E`,
	}, &ca.RevokeOptions{Reason: cert.RemoveFromCRL})
}

// withTargets completes a command that changes the state of certificates.
func (a *app) withTargets(cmd *cobra.Command, opts *ca.RevokeOptions) *cobra.Command {
	var titles []systitle.Title
	var from, caName string
	var profile profiles.Profile
	cli.ListFlag(cmd, &titles, "title", "TITLE", "all certificates of this system title; may be repeated", systitle.Parse)
	cmd.Flags().StringVar(&from, "from", "", "all that the list in `FILE` names")
	cli.Flag(cmd, &profile, "profile", "PROFILE", "only certificates of this profile, such as datasign", profiles.Parse)
	caFlag(cmd, &caName, "only what the CA of this `NAME` issued")
	a.JSONFlag(cmd)
	cmd.Args = cli.Args(0, -1)
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		selectors, err := a.targets(args, titles, from)
		if err != nil {
			return err
		}
		for i := range selectors {
			selectors[i].CA, selectors[i].Profile = cmp.Or(caName, selectors[i].CA), profile
		}
		return hintAtTitle(a.revoke(cmd.Context(), selectors, *opts), args)
	}
	return cmd
}

// hintAtTitle explains an unknown serial that was probably meant as a title.
func hintAtTitle(err error, args []string) error {
	if refusal, ok := errors.AsType[*ca.Refusal](err); ok && refusal.Cause == ca.NotFound {
		for _, arg := range args {
			if title, errTitle := systitle.Parse(arg); errTitle == nil {
				return hint.With(err, "for all certificates of a system title, write --title %v", title)
			}
		}
	}
	return err
}

func (a *app) targets(args []string, titles []systitle.Title, from string) (selectors []ca.Selector, err error) {
	if from != "" {
		if selectors, err = a.readRevocationList(from); err != nil {
			return nil, err
		}
	}
	for _, arg := range args {
		s, err := a.selector(arg)
		if err != nil {
			return nil, err
		}
		selectors = append(selectors, s)
	}
	for _, title := range titles {
		selectors = append(selectors, ca.Selector{Title: &title})
	}
	if len(selectors) == 0 {
		return nil, cli.Usagef("name the certificates: by serial or file, with --title, or with --from")
	}
	return selectors, nil
}

func (a *app) revoke(ctx context.Context, selectors []ca.Selector, opts ca.RevokeOptions) error {
	pki, err := a.openAuthority(ctx)
	if err != nil {
		return err
	}
	defer pki.Close()
	changes, err := pki.Revoke(ctx, selectors, opts)
	if err != nil {
		return err
	}
	outdated := map[string]bool{}
	var reminders []string
	for _, change := range changes {
		a.Warn(change.Warnings...)
		if change.Changed && !outdated[change.CA] {
			outdated[change.CA], reminders = true, append(reminders, change.CA)
		}
		if !a.JSON {
			a.Printf("%s", describeChange(change))
		} else if change.Certificate = nil; a.PrintJSON(change) != nil {
			break // the session reports it
		}
	}
	if a.server.url != "" {
		return nil // which signs the next CRL by itself
	}
	for _, name := range reminders {
		a.Notef("note: others learn of this from the next CRL: dlmsca crl --ca %s", name)
	}
	return nil
}

func describeChange(c ca.Change) string {
	what := describe(c.Record)
	switch {
	case c.Revocation == nil && c.Changed:
		return "released " + what
	case c.Revocation == nil:
		return "not on hold, and unchanged: " + what
	case c.Status == ca.OnHold && c.Changed:
		return "put on hold " + what
	case c.Status == ca.OnHold:
		return "already on hold: " + what + ", since " + cli.FormatTime(c.Revocation.Time)
	case c.Changed:
		return "revoked " + what + ": " + c.Revocation.Reason.String()
	}
	return "already revoked: " + what + ", since " + cli.FormatTime(c.Revocation.Time) + ": " + c.Revocation.Reason.String()
}
