package main

import (
	"context"
	"errors"
	"fmt"

	"github.com/spf13/cobra"

	"github.com/dlmsca/dlmsca/ca"
	"github.com/dlmsca/dlmsca/cert"
	"github.com/dlmsca/dlmsca/cmd/dlmsca/internal/revokelist"
	"github.com/dlmsca/dlmsca/internal/cli"
	"github.com/dlmsca/dlmsca/internal/input"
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
		Long: `Revoke certificates, named by serial, by file, by --title, by --lot or in a list. If any
certificate is unknown, none is revoked. No key is needed: "dlmsca crl" publishes
the result. A revoked Sub-CA stops issuing at once.

At a terminal, the command asks before it revokes a CA, 10 certificates or more,
or several from a list or lot. --dry-run shows what it would do.

Only what you name is revoked. A renewed key has several certificates: --same-key
includes them all, and a warning lists any that are left valid.

The reasons are those of RFC 5280: keyCompromise, cACompromise, affiliationChanged,
superseded, cessationOfOperation, privilegeWithdrawn, aACompromise and unspecified
are final. certificateHold lasts until "dlmsca release". keyCompromise and
cACompromise block the key, and are recorded on a revoked certificate too.

A list has one serial, system title or certificate file on each line. It may also
be a PEM bundle, a CSV or XLSX table with a column "serial", "title" or
"certificate", or the output of "dlmsca list --json". If any row is unclear or
hidden, or names a CA's certificate, nothing is revoked.`,
		Example: `  dlmsca revoke meter.pem --reason keyCompromise --same-key --invalid-since 2026-03-01
  dlmsca revoke --title 4D4D4D0000BC614E --reason cessationOfOperation
  dlmsca revoke --from scrapped.csv --reason cessationOfOperation --dry-run
  dlmsca revoke --lot PO-4711 --reason cessationOfOperation --dry-run
  dlmsca list --title 4D4D4D01 --json | dlmsca revoke --from - --reason certificateHold
  dlmsca revoke client.pem --reason certificateHold`,
	}
	cli.Flag(cmd, &opts.Reason, "reason", "REASON", "the revocation reason of RFC 5280", cert.ParseReason)
	cli.Complete(cmd, "reason", "keyCompromise", "cACompromise", "affiliationChanged", "superseded",
		"cessationOfOperation", "certificateHold", "privilegeWithdrawn", "unspecified")
	cli.Flag(cmd, &opts.InvalidSince, "invalid-since", "TIME", "when the certificate became invalid, if that is known: a date, or RFC 3339", cli.ParseTime)
	cmd.Flags().BoolVar(&opts.SameKey, "same-key", false, "also every other certificate of the same keys, such as renewals")
	a.YesFlag(cmd)
	cli.Require(cmd, "reason")
	return a.withTargets(cmd, &opts)
}

func (a *app) releaseCommand() *cobra.Command {
	return a.withTargets(&cobra.Command{
		Use:   "release SERIAL|CERT...",
		Short: "Release certificates from hold",
		Long: `Make certificates valid again that were revoked with the reason certificateHold.
They are named as for "dlmsca revoke", and the next CRL no longer lists them.`,
		Example: `  dlmsca release client.pem
  dlmsca release --title 4D4D4D0000BC614E`,
	}, &ca.RevokeOptions{Reason: cert.RemoveFromCRL})
}

// withTargets adds the flags and the action that revoke and release share.
func (a *app) withTargets(cmd *cobra.Command, opts *ca.RevokeOptions) *cobra.Command {
	var flags targetFlags
	cli.ListFlag(cmd, &flags.titles, "title", "TITLE", "all certificates of this system title; may be repeated", systitle.Parse)
	lotFlag(cmd, &flags.lot, "all certificates of this lot")
	cmd.Flags().StringVar(&flags.from, "from", "", "the certificates that the list in `FILE` names")
	cli.Flag(cmd, &flags.profile, "profile", "PROFILE", "only certificates of this profile, such as datasign", profiles.Parse)
	caFlag(cmd, &flags.caName, "only what the CA of this `NAME` issued")
	cmd.Flags().BoolVar(&opts.DryRun, "dry-run", false, "show what would change, and change nothing")
	a.JSONFlag(cmd)
	cmd.Args = cli.Args(0, -1)
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		targets, err := a.readTargets(args, flags)
		if err != nil {
			return err
		}
		return a.revoke(cmd.Context(), targets, flags, *opts)
	}
	return cmd
}

func (a *app) revoke(ctx context.Context, targets *revokelist.Targets, flags targetFlags, opts ca.RevokeOptions) error {
	pki, err := a.openAuthority(ctx)
	if err != nil {
		return err
	}
	defer pki.Close()
	if flags.lot != "" {
		lot := pki.List(ctx, ca.Query{Lot: flags.lot, CA: flags.caName, Profile: flags.profile})
		if err := targets.AddLot(flags.lot, lot, opts.Reason); err != nil {
			return err
		}
	}
	if err := a.confirmRevocation(ctx, pki, targets, opts); err != nil {
		return err
	}
	changes, err := targets.Revoke(ctx, pki, opts)
	if err != nil {
		return err
	}
	a.reportChanges(changes, opts)
	return nil
}

// confirmRevocation asks for confirmation at a terminal. A dry run gives the
// counts for the question.
func (a *app) confirmRevocation(ctx context.Context, pki authority, targets *revokelist.Targets, opts ca.RevokeOptions) error {
	if opts.DryRun || opts.Reason == cert.RemoveFromCRL || !a.WillConfirm() {
		return nil
	}
	opts.DryRun = true
	plan, err := targets.Revoke(ctx, pki, opts)
	if errors.Is(err, errors.ErrUnsupported) { // an older server has no dry run, which must not prevent a revocation
		return a.Confirm(fmt.Sprintf("The server is too old to count the certificates first. Revoke them as %v?", opts.Reason))
	}
	if err != nil {
		return err
	}
	question := revocationQuestion(plan, opts.Reason, len(targets.Listed) > 0 || len(targets.InLot) > 0)
	if question == nil {
		return nil
	}
	return a.Confirm(question...)
}

// targetFlags name certificates, or narrow what is named.
type targetFlags struct {
	titles  []systitle.Title
	from    string
	lot     string
	caName  string
	profile profiles.Profile
}

func (a *app) readTargets(args []string, flags targetFlags) (*revokelist.Targets, error) {
	// In "dlmsca list", --title narrows a lot. Here it would be added to the whole lot.
	if flags.lot != "" && (len(args) > 0 || len(flags.titles) > 0 || flags.from != "") {
		return nil, cli.Usagef("--lot names a whole lot, and cannot be combined with certificates, --title or --from: for a part of a lot, give the output of \"dlmsca list --lot NAME --json\" to --from")
	}
	t := &revokelist.Targets{ListPath: flags.from}
	if flags.from != "" {
		data, err := a.ReadFile(flags.from, input.BundleLimit)
		if err != nil {
			return nil, err
		}
		t.Listed, err = revokelist.Reader{Path: flags.from, ReadCertificate: a.readCertificate, Warn: a.Warn}.Read(data)
		if err != nil {
			return nil, err
		}
	}
	if err := t.Restrict(flags.caName, flags.profile); err != nil {
		return nil, err
	}
	for _, arg := range args {
		s, err := a.selector(arg)
		if err != nil {
			return nil, err
		}
		_, errTitle := systitle.Parse(arg)
		s.Unlabelled = errTitle == nil && s.Certificate == nil
		s.CA = flags.caName
		s.Profile = flags.profile
		t.Named = append(t.Named, s)
	}
	for _, title := range flags.titles {
		t.Named = append(t.Named, ca.Selector{Title: &title, CA: flags.caName, Profile: flags.profile})
	}
	if len(t.Listed) == 0 && len(t.Named) == 0 && flags.lot == "" {
		return nil, cli.Usagef("name the certificates: by serial or file, or with --title, --lot or --from")
	}
	return t, nil
}
