package main

import (
	"crypto/sha256"
	"errors"
	"fmt"
	"io"
	"os"
	"strconv"
	"strings"

	"github.com/spf13/cobra"

	"github.com/dlmsca/dlmsca/cert"
	"github.com/dlmsca/dlmsca/internal/cli"
	"github.com/dlmsca/dlmsca/internal/input"
	"github.com/dlmsca/dlmsca/shipment"
	"github.com/dlmsca/dlmsca/systitle"
	"github.com/dlmsca/dlmsca/vault"
)

func (a *app) shipmentCommands() []*cobra.Command {
	group := cli.Group("shipment", "Hand a lot's keys and certificates to a customer, in one signed file",
		a.shipmentExportCommand(), a.shipmentImportCommand(), a.shipmentInspectCommand())
	group.Example = `  dlmsca shipment export --vault keys.vault --lot 2026-07 --key shipping.key --cert shipping.pem --to customer.pem --out lot.xml
  dlmsca shipment inspect lot.xml
  dlmsca shipment import lot.xml --vault keys.vault --signer shipping.pem --anchor acme-root.pem --key customer.key`
	return []*cobra.Command{group}
}

func shipmentPassphraseFlag(cmd *cobra.Command, path *string, otherFlag string) {
	cmd.Flags().StringVar(path, "shipment-passphrase-file", "", "a `FILE` with the passphrase that manufacturer and customer share, in place of --"+otherFlag)
}

// shipmentExportFlags are the flags of "shipment export" that name files.
type shipmentExportFlags struct {
	key, recipient, passphraseFile, out string
	certificates                        []string
}

func (a *app) shipmentExportCommand() *cobra.Command {
	var o shipment.ExportOptions
	var f shipmentExportFlags
	cmd := &cobra.Command{
		Use:   "export --vault FILE --lot NAME --key KEY --cert CERT --to CERT --out FILE.xml",
		Short: "Write the signed shipment file of a lot",
		Long: `Write one PSKC file (RFC 6030) with each meter's keys and valid certificates, and
their CAs. The keys are encrypted to the customer's keyagree or RSA certificate, or
under a shared passphrase. Sign with a client's datasign key from the meters' PKI.

The lot is the vault's meters of that lot, and the meters that have a certificate
of that lot. Nothing is written if one of them is incomplete: if it lacks keys or
certificates, has a key that is not proved or is still the line's, or has a
certificate that is pending, or that is revoked and was not replaced.`,
		Example: `  dlmsca shipment export --vault keys.vault --lot 2026-07 --key shipping.key --cert shipping.pem --to customer.pem --out lot.xml`,
		Args:    cli.Args(0, 0),
		PreRunE: func(*cobra.Command, []string) error {
			switch {
			case (f.recipient == "") == (f.passphraseFile == ""):
				return cli.Usagef("give either --to or --shipment-passphrase-file")
			case a.JSON && toStdout(f.out):
				return cli.Usagef("with --json, --out must name a file")
			}
			return nil
		},
	}
	flags := cmd.Flags()
	meterLotFlag(cmd, &o.Lot, "the lot to ship")
	flags.StringVar(&f.key, "key", "", "the `FILE` or PKCS#11 URI of the key that signs the shipment")
	flags.StringArrayVar(&f.certificates, "cert", nil, "a `FILE` with the certificate of --key, and with its chain if this PKI did not issue it")
	flags.StringVar(&f.recipient, "to", "", "the `FILE` with the customer's keyagree or RSA certificate")
	shipmentPassphraseFlag(cmd, &f.passphraseFile, "to")
	flags.StringVar(&f.out, "out", "", "the new `FILE`, or - for standard output")
	cli.ListFlag(cmd, &o.Exclude, "exclude", "TITLE", "a meter of the lot that is not shipped; can be repeated", systitle.Parse)
	flags.BoolVar(&o.WithInitialKeys, "with-initial-keys", false, "also ship keys that meters still have from the production line")
	cli.Require(cmd, "lot", "key", "cert", "out")
	a.JSONFlag(cmd)
	a.runWithVault(cmd, func(v *vault.Vault, _ []string) error {
		o.Vault = v
		if err := a.readExportFiles(f, &o); err != nil {
			return err
		}
		pki, err := a.openAuthority(cmd.Context())
		if err != nil {
			return err
		}
		defer pki.Close()
		o.Records = pki
		bar := &lazyBar{w: a.Stderr, unit: "meters"}
		o.Progress = bar.set
		var summary *shipment.Summary
		err = a.writeNewFile(f.out, 0o644, func(w io.Writer) (err error) {
			summary, err = shipment.Export(cmd.Context(), w, o)
			return err
		})
		bar.finish()
		if err != nil {
			return a.reportRefusedMeters(err, fmt.Sprintf("the lot %q is incomplete and was not exported", o.Lot))
		}
		return a.reportExport(f.out, summary)
	})
	return cmd
}

func (a *app) readExportFiles(f shipmentExportFlags, o *shipment.ExportOptions) (err error) {
	o.Certificates, err = a.readCertificates(f.certificates...)
	if err != nil {
		return err
	}
	if f.recipient != "" {
		o.Recipient, err = a.readCertificate(f.recipient)
	} else {
		o.Passphrase, err = a.readNewShipmentPassphrase(f.passphraseFile)
	}
	if err != nil {
		return err
	}
	o.Key, err = a.readKey(f.key)
	return err
}

func (a *app) readNewShipmentPassphrase(path string) ([]byte, error) {
	passphrase, err := a.ReadSecret(path)
	if err != nil {
		return nil, err
	}
	if isWeak(passphrase) {
		a.Warn("the shipment's passphrase is easy to guess, and anyone who sees the file can try passphrases: use a random one, or --to")
	}
	if secret := a.matchingCASecret(passphrase); secret != "" {
		a.Warn("the customer would need " + secret + ": give the shipment a passphrase of its own")
	}
	return passphrase, nil
}

func (a *app) reportExport(path string, s *shipment.Summary) error {
	a.Warn(s.Warnings...)
	if a.JSON {
		return a.PrintJSON(s)
	}
	if toStdout(path) {
		path = "the shipment"
	}
	a.Notef("wrote %s: lot %q, %s", path, s.Lot, describeContents(s))
	a.Notef("  encrypted       %s", describeProtection(s))
	a.Notef("  signer SHA-256  %X", sha256.Sum256(s.Signer.Raw()))
	a.Notef("the customer needs the signer's certificate and your root, by another channel than this file")
	return nil
}

func describeContents(s *shipment.Summary) string {
	keys := 0
	certificates := 0
	for _, m := range s.Meters {
		keys += len(m.Keys)
		certificates += m.Certificates
	}
	return fmt.Sprintf("%s (keys: %d, certificates: %d)", countMeters(len(s.Meters)), keys, certificates)
}

func describeProtection(s *shipment.Summary) string {
	switch {
	case s.Protection == shipment.Passphrase:
		return "under a passphrase"
	case s.Recipient == nil:
		return fmt.Sprintf("to an unnamed key (%s)", s.Protection)
	}
	return fmt.Sprintf("to %v (serial %v, %s)", s.Recipient.Subject(), s.Recipient.Serial(), s.Protection)
}

// openShipment opens a file argument, which may be "-".
func (a *app) openShipment(path string) (io.ReadCloser, error) {
	if path == "-" {
		return io.NopCloser(a.Stdin), nil
	}
	file, err := os.Open(path)
	if err != nil {
		return nil, input.FileError(path, err)
	}
	return file, nil
}

// explainShipment names the file in an error about its content.
func (a *app) explainShipment(path string, err error, outcome string) error {
	err = a.reportRefusedMeters(err, outcome)
	if pathErr, ok := errors.AsType[*os.PathError](err); cli.IsRefusal(err) || ok && pathErr.Path == path {
		return input.FileError(path, err)
	}
	return err
}

func (a *app) shipmentInspectCommand() *cobra.Command {
	var listMeters bool
	cmd := &cobra.Command{
		Use:   "inspect FILE",
		Short: "Show what a shipment file holds, without a key",
		Long: `Show a shipment's lot, signer, recipient and CAs. The signature is checked with the
certificate in the file. That shows that the file is intact, but not who made it:
"shipment import --dry-run" makes every check.`,
		Example: `  dlmsca shipment inspect lot.xml --meters`,
		Args:    cli.Args(1, 1),
		RunE: func(cmd *cobra.Command, args []string) error {
			file, err := a.openShipment(args[0])
			if err != nil {
				return err
			}
			defer file.Close()
			summary, err := shipment.Inspect(cmd.Context(), file)
			if err != nil {
				return a.explainShipment(args[0], err, "it is not a valid shipment")
			}
			if a.JSON {
				return a.PrintJSON(summary)
			}
			a.printShipment(summary)
			if listMeters {
				a.printShippedMeters(summary)
			}
			return nil
		},
	}
	cmd.Flags().BoolVar(&listMeters, "meters", false, "list every meter")
	a.JSONFlag(cmd)
	return cmd
}

func (a *app) printShipment(s *shipment.Summary) {
	table := a.Table()
	defer table.Flush()
	addCertificate := func(label string, c *cert.Certificate) {
		table.Field(label, fmt.Sprintf("%v (serial %v)", c.Subject(), c.Serial()))
		table.Field("  SHA-256", fmt.Sprintf("%X", sha256.Sum256(c.Raw())))
	}
	table.Field("Lot", s.Lot)
	table.Field("Created", cli.FormatTime(s.Created))
	table.Field("Contents", describeContents(s))
	table.Field("Encrypted", describeProtection(s))
	table.Field("Signature", "intact; whether the signer can be trusted was not checked")
	addCertificate("Signer", s.Signer)
	for _, c := range s.CAs {
		addCertificate("CA", c)
	}
}

func (a *app) printShippedMeters(s *shipment.Summary) {
	a.Printf("")
	table := a.Table()
	defer table.Flush()
	table.Row("TITLE", "CERTIFICATES", "KEYS")
	for _, m := range s.Meters {
		names := namesOf(m.Keys, func(name vault.Name) string { return string(name) })
		table.Row(m.Title.String(), strconv.Itoa(m.Certificates), strings.Join(names, " "))
	}
}
