package main

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/spf13/cobra"

	"github.com/dlmsca/dlmsca/cert"
	"github.com/dlmsca/dlmsca/cmd/dlmsca/internal/meterreport"
	"github.com/dlmsca/dlmsca/dlms"
	"github.com/dlmsca/dlmsca/internal/cli"
	"github.com/dlmsca/dlmsca/internal/hint"
	"github.com/dlmsca/dlmsca/personalise"
	"github.com/dlmsca/dlmsca/store"
	"github.com/dlmsca/dlmsca/systitle"
)

func listStored(ctx context.Context, client *dlms.Client) ([]dlms.StoredCertificate, error) {
	list, err := client.Certificates(ctx)
	return list, meterStep(err, "list the certificates")
}

func meterStep(err error, step string, args ...any) error {
	if err == nil {
		return nil
	}
	return fmt.Errorf("%s: %w", fmt.Sprintf(step, args...), err)
}

func (a *app) meterCertsCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "certs --meter ADDRESS|--list FILE --vault FILE|--keys FILE --client-title TITLE",
		Short: "List the certificates that a meter holds",
		Long: `List the certificates of the meter itself, of its CAs and of its clients. For one
meter, --json prints one object per line.

` + listHelp,
		Example: "  dlmsca meter certs " + meterExample,
		Args:    cli.Args(0, 0),
	}
	var r *taskRun
	r = a.newTaskRun(cmd, func(ctx context.Context, _ []string) error {
		if err := r.readMeters(ctx, nil); err != nil {
			return err
		}
		return r.runTask(ctx, personalise.CertificatesTask(), func(result *personalise.Result, failure error) error {
			if failure != nil {
				return nil
			}
			a.Notef("meter %v, certificates: %d", result.Title, len(result.Stored))
			return meterreport.PrintCertificates(a.Session, result.Stored)
		})
	})
	return cmd
}

func (a *app) meterImportCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "import CERT... --meter ADDRESS --keys FILE --client-title TITLE",
		Short: "Import Sub-CA, client or meter certificates into a meter",
		Long: `Import certificates, each CA before what it issued, and export each again to
compare. Roots are left out: a meter gets its trust anchors in the factory.

Nothing is imported if a certificate has expired or is invalid, or if the PKI of
--dir has revoked it.`,
		Example: "  dlmsca meter import pki/certs/sub.pem head-end.pem " + meterExample,
		Args:    cli.Args(1, -1),
	}
	c := a.newMeterConnection(cmd, false)
	a.JSONFlag(cmd)
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		certificates, err := a.readCertificates(args...)
		if err != nil {
			return err
		}
		if err := a.checkImport(cmd.Context(), certificates); err != nil {
			return err
		}
		certificates = personalise.ImportOrder(certificates)
		if len(certificates) == 0 {
			return cli.Refusal(errors.New("a root cannot be imported: a meter gets its trust anchors out of band (Green Book 9.2.6.6.2)"))
		}
		return c.withMeter(cmd.Context(), func(client *dlms.Client) error {
			for _, certificate := range certificates {
				if err := client.ImportCertificate(cmd.Context(), certificate); err != nil {
					return meterStep(err, "import the certificate of %v", certificate.Subject())
				}
				if err := meterreport.PrintChange(a.Session, "imported", certificate.Serial(), certificate.Subject().String()); err != nil {
					return err
				}
			}
			return nil
		})
	}
	return cmd
}

// checkImport refuses certificates that a meter must not get. Without a PKI it
// cannot check their revocation status.
func (a *app) checkImport(ctx context.Context, certificates []*cert.Certificate) error {
	var trust personalise.Trust
	pki, err := a.openAuthority(ctx)
	switch {
	case errors.Is(err, store.ErrMissing):
		a.Warn("there is no PKI in " + a.Dir + ", so the certificates were not checked for revocation")
	case err != nil:
		return err
	default:
		defer pki.Close()
		trust.Records = pki
	}
	warnings, err := trust.CheckImport(ctx, certificates)
	a.Warn(warnings...)
	return err
}

// A storedChoice selects the certificates that a TYPE or SERIAL argument names.
type storedChoice struct {
	text    string
	matches func(dlms.StoredCertificate) bool
}

// parseStoredChoices reads the arguments. A type means the certificate of the
// holder, or else the meter's own.
func parseStoredChoices(args []string, holder *systitle.Title) (choices []storedChoice, _ error) {
	isHolder := func(s dlms.StoredCertificate) bool {
		return holder == nil && s.Entity == dlms.MeterEntity || holder != nil && s.Title != nil && *s.Title == *holder
	}
	whose := "certificate of its own"
	if holder != nil {
		whose = "certificate of " + holder.String()
	}
	if len(args) == 0 {
		return []storedChoice{{whose, isHolder}}, nil
	}
	for _, arg := range args {
		if t, err := dlms.ParseKeyType(arg); err == nil {
			choices = append(choices, storedChoice{t.String() + " " + whose, func(s dlms.StoredCertificate) bool { return isHolder(s) && s.Type == t }})
			continue
		}
		serial, err := cert.ParseSerial(arg)
		if err != nil {
			return nil, cli.Usagef("invalid certificate %.80q: use datasign, keyagree, tls or a serial number in hex", arg)
		}
		choices = append(choices, storedChoice{"certificate " + serial.String(), func(s dlms.StoredCertificate) bool { return s.Serial == serial }})
	}
	return choices, nil
}

func chooseStored(ctx context.Context, client *dlms.Client, choices []storedChoice) ([]dlms.StoredCertificate, error) {
	list, err := listStored(ctx, client)
	if err != nil {
		return nil, err
	}
	for _, c := range choices {
		if !slices.ContainsFunc(list, c.matches) {
			return nil, cli.Refusal(hint.With(errors.New("the meter has no "+c.text), "dlmsca meter certs lists what it has"))
		}
	}
	return slices.DeleteFunc(list, func(s dlms.StoredCertificate) bool {
		return !slices.ContainsFunc(choices, func(c storedChoice) bool { return c.matches(s) })
	}), nil
}

const holderUsage = "the system title of the client whose datasign, keyagree or tls certificate is meant (default: the meter itself)"

func (a *app) meterExportCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "export [datasign|keyagree|tls|SERIAL]... --meter ADDRESS --keys FILE --client-title TITLE",
		Short: "Fetch certificates from a meter, as PEM",
		Long:  "Fetch the named certificates from a meter, or by default all of its own.\nThey are not validated.",
		Example: `  dlmsca meter export ` + meterExample + ` --out meter.pem
  dlmsca meter export datasign --holder 4D4D4D0000000001 ` + meterExample,
		Args: cli.Args(0, -1),
	}
	c := a.newMeterConnection(cmd, false)
	var holder *systitle.Title
	titleFlag(cmd, &holder, "holder", holderUsage)
	all := cmd.Flags().Bool("all", false, "every certificate: the CAs' and the clients' too")
	out := cmd.Flags().String("out", "", "write to this `FILE` (default: standard output)")
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		ctx := cmd.Context()
		choices, err := parseStoredChoices(args, holder)
		if err != nil {
			return err
		}
		if *all {
			choices = append(choices[:len(args)], storedChoice{"certificate", func(dlms.StoredCertificate) bool { return true }})
		}
		return c.withResult(ctx, *out, func(client *dlms.Client) (pem []byte, _ error) {
			list, err := chooseStored(ctx, client, choices)
			for _, s := range list {
				certificate, err := client.ExportCertificate(ctx, s.ID())
				if err == nil && !s.Is(certificate) {
					err = fmt.Errorf("%w: it returned certificate %v instead", dlms.ErrNotStored, certificate.Serial())
				}
				if err != nil {
					return nil, meterStep(err, "export certificate %v", s.Serial)
				}
				pem = append(pem, certificate.PEM()...)
			}
			return pem, err
		})
	}
	return cmd
}

// withResult is withMeter for a command whose result goes to --out.
func (c *meterConnection) withResult(ctx context.Context, path string, fetch func(*dlms.Client) ([]byte, error)) error {
	out, err := c.openResult(path)
	if err != nil {
		return err
	}
	defer out.abort()
	var data []byte
	err = c.withMeter(ctx, func(client *dlms.Client) (err error) {
		data, err = fetch(client)
		return err
	})
	if err != nil {
		return err
	}
	return out.write(data)
}

func (a *app) meterRemoveCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "remove datasign|keyagree|tls|SERIAL --meter ADDRESS --keys FILE --client-title TITLE",
		Short: "Remove a certificate from a meter",
		Long: `Remove one certificate, and check that it is gone. Removing one of the meter's own
certificates destroys its private key, and needs --destroy-key. Nothing is revoked.`,
		Example: `  dlmsca meter remove datasign --holder 4D4D4D0000000002 ` + meterExample + `
  dlmsca meter remove tls --destroy-key ` + meterExample,
		Args: cli.Args(1, 1),
	}
	c := a.newMeterConnection(cmd, false)
	var holder *systitle.Title
	titleFlag(cmd, &holder, "holder", holderUsage)
	destroy := cmd.Flags().Bool("destroy-key", false, "allow removing one of the meter's own certificates")
	a.JSONFlag(cmd)
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		ctx := cmd.Context()
		choices, err := parseStoredChoices(args, holder)
		if err != nil {
			return err
		}
		return c.withMeter(ctx, func(client *dlms.Client) error {
			list, err := chooseStored(ctx, client, choices)
			if err != nil {
				return err
			}
			s := list[0]
			switch {
			case len(list) > 1:
				return cli.Refusal(hint.With(fmt.Errorf("%d of the meter's certificates match %s", len(list), args[0]), "name it by its serial, or by its type and --holder"))
			case s.Entity == dlms.MeterEntity && !*destroy:
				return cli.Refusal(hint.With(fmt.Errorf("removing the meter's own %v certificate destroys its private key", s.Type), "add --destroy-key if you intend that"))
			}
			err = client.RemoveCertificate(ctx, s)
			if errors.Is(err, dlms.ErrRefused) {
				err = hint.With(err, "%s", removalHint(s))
			}
			if err != nil {
				return meterStep(err, "remove certificate %v", s.Serial)
			}
			if s.Entity == dlms.MeterEntity {
				a.Notef("it stays valid until you revoke it: dlmsca revoke %v --reason cessationOfOperation", s.Serial)
			}
			return meterreport.PrintChange(a.Session, "removed", s.Serial, s.Subject)
		})
	}
	return cmd
}

// removalHint gives the likely reason why a meter refuses to remove a certificate.
func removalHint(s dlms.StoredCertificate) string {
	const unsupported = "this type of meter may not support removing certificates by serial and issuer, or may not allow it for this --client-address"
	switch {
	case s.Entity != dlms.CAEntity:
		return unsupported
	case s.Subject == s.Issuer:
		return "a trust anchor cannot be removed (Green Book 9.2.6.6.2)"
	}
	return unsupported + "; a Sub-CA also cannot be removed if the factory installed it as a trust anchor"
}

func (a *app) meterRequestCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "request datasign|keyagree|tls --meter ADDRESS --keys FILE --client-title TITLE",
		Short: "Fetch a CSR from a meter, for an external CA",
		Long: `Fetch the CSR for a meter's newest key pair of a type, or with --new-key for a
new key pair. The meter uses that key pair only after "dlmsca meter import" has
imported its certificate.`,
		Example:   "  dlmsca meter request datasign --new-key " + meterExample + " --out meter.csr",
		Args:      cli.Args(1, 1),
		ValidArgs: []string{"datasign", "keyagree", "tls"},
	}
	c := a.newMeterConnection(cmd, false)
	newKey := cmd.Flags().Bool("new-key", false, "have the meter generate a key pair first")
	out := cmd.Flags().String("out", "", "write to this `FILE` (default: standard output)")
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		ctx := cmd.Context()
		t, err := dlms.ParseKeyType(args[0])
		if err != nil || t == dlms.OtherKey {
			return cli.Usagef("invalid key type %.80q: use datasign, keyagree or tls", args[0])
		}
		return c.withResult(ctx, *out, func(client *dlms.Client) ([]byte, error) {
			if *newKey {
				if err := client.GenerateKeyPair(ctx, t); err != nil {
					return nil, meterStep(err, "generate the %v key pair", t)
				}
			}
			request, err := client.CertificateRequest(ctx, t)
			if errors.Is(err, dlms.ErrRefused) && !errors.Is(err, dlms.ErrSetupVersion0) && !*newKey {
				err = hint.With(err, "a blank meter has no key pair: add --new-key")
			}
			if err != nil {
				return nil, meterStep(err, "fetch the %v CSR", t)
			}
			return request.PEM(), nil
		})
	}
	return cmd
}
