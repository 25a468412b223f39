package main

import (
	"fmt"
	"slices"
	"time"

	"github.com/spf13/cobra"

	"github.com/dlmsca/dlmsca/cert"
	"github.com/dlmsca/dlmsca/dlms/gbcs"
	"github.com/dlmsca/dlmsca/internal/cli"
	"github.com/dlmsca/dlmsca/internal/hint"
	"github.com/dlmsca/dlmsca/internal/input"
)

func gbcsRoleNames() (names []string) {
	for role := gbcs.Root; role <= gbcs.LoadController; role++ {
		names = append(names, role.String())
	}
	return names
}

func gbcsRoleFlag(cmd *cobra.Command, role **gbcs.Role, name, usage string) {
	cli.Flag(cmd, role, name, "ROLE", usage, optionalValue(gbcs.ParseRole))
	cli.Complete(cmd, name, gbcsRoleNames()...)
}

const senderRoleUsage = "the role whose cell holds the sender's key (default the OU of --cert)"

// gbcsCell returns the cell for the certificate in a file. Its role is the value of a
// flag or, if that is nil, the certificate's own.
func gbcsCell(path string, c *cert.Certificate, role *gbcs.Role, flag string) (gbcs.Cell, error) {
	if role != nil {
		return gbcs.Cell{Role: *role, Usage: c.KeyUsage()}, nil
	}
	own, err := gbcs.ParseRole(c.Subject().Text(cert.OIDOrganizationalUnit()))
	if err != nil {
		err := hint.With(fmt.Errorf("its subject %q has no OU that is a role of GBCS", c.Subject()),
			"use an organisation's certificate (template smki-org-datasign or smki-org-keyagree), or name the role with %s", flag)
		return gbcs.Cell{}, input.FileError(path, err)
	}
	return gbcs.Cell{Role: own, Usage: c.KeyUsage()}, nil
}

func (a *app) gbcsListAnchorsCommand() *cobra.Command {
	var f gbcsFlags
	var senderRole *gbcs.Role
	cmd := &cobra.Command{
		Use:   "list-anchors [ROLE...] --device TITLE --key KEY --cert CERT",
		Short: "Ask a device whose keys are in its trust anchor cells (CS02a)",
		Long: `Build the command that lists the holder and the key identifier in each cell of some
roles. Without a ROLE, it lists the sender's own. The roles are root, recovery,
supplier, network-operator, broker, change-of-supplier, wan-provider, issuing-ca
and load-controller. With load-controller, the command is CS02f.

The broker may give its key-agreement key and certificate as --key and --cert,
with --device-cert. The command then has a MAC and no signature.`,
		Example:   "  dlmsca gbcs list-anchors supplier network-operator --device 00DB1234567890A0 --key supplier.key --cert supplier.pem",
		ValidArgs: gbcsRoleNames(),
		Args:      cli.Args(0, -1),
		RunE: func(_ *cobra.Command, args []string) error {
			var command gbcs.ListAnchors
			for _, arg := range args {
				role, err := gbcs.ParseRole(arg)
				if err != nil {
					return cli.Usagef("%v", err)
				}
				command.Roles = append(command.Roles, role)
			}
			return a.buildGBCS(&f, func(sender *cert.Certificate) (_ gbcs.Command, err error) {
				command.Sender, err = gbcsCell(f.cert, sender, senderRole, "--as")
				if command.Roles == nil {
					command.Roles = []gbcs.Role{command.Sender.Role}
				}
				command.Extended = slices.Contains(command.Roles, gbcs.LoadController)
				return command, err
			})
		},
	}
	gbcsRoleFlag(cmd, &senderRole, "as", senderRoleUsage)
	a.addGBCSFlags(cmd, &f)
	cli.Require(cmd, "device")
	return cmd
}

type replaceAnchorsFlags struct {
	gbcsFlags
	senderRole, role       *gbcs.Role
	issuers                []string
	topUp                  string
	floor, topUpFloor      *uint64
	at                     time.Time
	cancel, skipTimeChecks bool
}

func (a *app) gbcsReplaceAnchorsCommand() *cobra.Command {
	var f replaceAnchorsFlags
	cmd := &cobra.Command{
		Use:   "replace-anchors NEW-CERT... --issuer CA-CERT --device TITLE --key KEY --cert CERT",
		Short: "Put other keys in a device's trust anchor cells (CS02b)",
		Long: `Build the command that replaces the keys which a device trusts. Each NEW-CERT goes
into the cell of its role (its OU) and key usage. For the load controller's cells,
the command is CS02g.

Once the device has executed the command, only the holder of the new signing key
can send commands in that role. So each certificate is first validated against
--issuer, at the time of execution. The device also checks --issuer against its
root, which dlmsca does not know.

A role whose signing key is replaced gets the counter floor 0, unless you give
--floor. Any other role keeps its counters, so old commands cannot be replayed.`,
		Example: `  dlmsca gbcs replace-anchors next-sign.pem next-agree.pem --top-up next-top-up.pem --issuer ca.pem \
    --device 00DB1234567890A0 --key supplier.key --cert supplier.pem --at 2031-01-15`,
		Args: cli.Args(0, -1),
		RunE: func(_ *cobra.Command, args []string) error {
			if len(args) == 0 && f.topUp == "" {
				return cli.Usagef("give at least one NEW-CERT, or --top-up")
			}
			if !f.at.IsZero() && f.at.Before(time.Now()) {
				return cli.Usagef("--at %s is in the past: leave it out to replace the keys at once", cli.FormatTime(f.at))
			}
			return a.buildGBCS(&f.gbcsFlags, func(sender *cert.Certificate) (gbcs.Command, error) {
				return a.composeReplaceAnchors(args, &f, sender)
			})
		},
	}
	cmd.Flags().StringArrayVar(&f.issuers, "issuer", nil, "the `FILE` of the CA that issued the new certificates; may be repeated")
	cmd.Flags().StringVar(&f.topUp, "top-up", "", "the `FILE` of a key-agreement certificate for the supplier's top-up cell")
	gbcsRoleFlag(cmd, &f.role, "role", "the role whose cells are replaced (default the OU of each NEW-CERT)")
	gbcsRoleFlag(cmd, &f.senderRole, "as", senderRoleUsage)
	cli.Flag(cmd, &f.floor, "floor", "N", "the originator counter that the role's next command must exceed", optionalValue(parseOriginatorCounter))
	cli.Flag(cmd, &f.topUpFloor, "top-up-floor", "N", "the same for top-up commands (default 0 with --top-up)", optionalValue(parseOriginatorCounter))
	cli.Flag(cmd, &f.at, "at", "TIME", "execute the command at this date or RFC 3339 time (default at once)", cli.ParseTime)
	cmd.Flags().BoolVar(&f.cancel, "cancel", false, "cancel the future-dated command that has these certificates")
	cmd.Flags().BoolVar(&f.skipTimeChecks, "skip-time-checks", false, "make the device accept certificates that are expired or not yet valid")
	a.addGBCSFlags(cmd, &f.gbcsFlags)
	cmd.MarkFlagsMutuallyExclusive("at", "cancel")
	cli.Require(cmd, "issuer", "device")
	return cmd
}

func (a *app) composeReplaceAnchors(paths []string, f *replaceAnchorsFlags, sender *cert.Certificate) (c gbcs.ReplaceAnchors, err error) {
	c = gbcs.ReplaceAnchors{At: f.at, SkipTimeChecks: f.skipTimeChecks}
	if f.cancel {
		c.At = cert.Indefinite()
	}
	c.Sender, err = gbcsCell(f.cert, sender, f.senderRole, "--as")
	if err != nil {
		return c, err
	}
	if f.topUp != "" {
		paths = append(slices.Clip(paths), f.topUp)
	}
	for i, path := range paths {
		certificate, err := a.readCertificate(path)
		if err != nil {
			return c, err
		}
		cell, err := gbcsCell(path, certificate, f.role, "--role")
		if err != nil {
			return c, err
		}
		cell.TopUp = f.topUp != "" && i == len(paths)-1
		c.Anchors = append(c.Anchors, gbcs.Anchor{Cell: cell, Certificate: certificate})
		holder, err := certificate.Title()
		if own, _ := sender.Title(); err == nil && holder != own && !f.cancel {
			a.Warn(fmt.Sprintf("%s gives the cell %q to another party, %v", path, cell, holder))
		}
	}
	c.Path, err = a.readIssuingCAs(f.issuers)
	if err != nil {
		return c, err
	}
	c.Floors = f.floors(c, sender)
	hasTopUp := func(floor gbcs.Floor) bool { return floor.TopUp != nil }
	if f.topUpFloor != nil && !slices.ContainsFunc(c.Floors, hasTopUp) {
		return c, cli.Usagef("--top-up-floor is for the supplier's cells, and needs --floor unless the signing key is replaced")
	}
	return c, nil
}

// readIssuingCAs leaves out the root of a chain, because the device has its own copy.
func (a *app) readIssuingCAs(paths []string) ([]*cert.Certificate, error) {
	all, err := a.readCertificates(paths...)
	if err != nil {
		return nil, err
	}
	isRoot := func(c *cert.Certificate) bool { return c.Subject().Equal(c.Issuer()) }
	if issuing := slices.DeleteFunc(slices.Clone(all), isRoot); len(issuing) > 0 {
		return issuing, nil
	}
	return all, nil
}

// floors returns the new floors. Without --floor, a role's counters are reset only if the
// key that authorises its commands is replaced, so that no old command becomes valid again.
func (f *replaceAnchorsFlags) floors(c gbcs.ReplaceAnchors, sender *cert.Certificate) (floors []gbcs.Floor) {
	for _, anchor := range c.Anchors {
		role := anchor.Cell.Role
		authorises := anchor.Cell.Usage == cert.DigitalSignature || role == gbcs.Broker
		isNewKey := !slices.Equal(anchor.Certificate.RawPublicKey(), sender.RawPublicKey())
		// In the DCC's reference data, this role sets no floor for itself.
		isChangeOfSupplier := role == gbcs.ChangeOfSupplier && c.Sender.Role == role
		hasFloor := slices.ContainsFunc(floors, func(floor gbcs.Floor) bool { return floor.Role == role })
		if hasFloor || f.floor == nil && (!authorises || !isNewKey || isChangeOfSupplier) {
			continue
		}
		floor := gbcs.Floor{Role: role}
		if f.floor != nil {
			floor.Counter = *f.floor
		}
		switch {
		case role != gbcs.Supplier:
		case f.topUpFloor != nil:
			floor.TopUp = f.topUpFloor
		case f.topUp != "":
			floor.TopUp = new(uint64)
		}
		floors = append(floors, floor)
	}
	return floors
}
