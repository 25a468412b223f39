package main

import (
	"fmt"
	"strings"

	"github.com/spf13/cobra"

	"github.com/dlmsca/dlmsca/cert"
	"github.com/dlmsca/dlmsca/dlms/gbcs"
	"github.com/dlmsca/dlmsca/internal/cli"
	"github.com/dlmsca/dlmsca/internal/input"
)

// gbcsUsageCommand completes a command whose only field is a key usage.
func (a *app) gbcsUsageCommand(cmd *cobra.Command, compose func(cert.KeyUsage) gbcs.Command) *cobra.Command {
	var f gbcsFlags
	var usage cert.KeyUsage
	cmd.Args = cli.Args(0, 0)
	cmd.RunE = func(*cobra.Command, []string) error {
		return a.buildGBCS(&f, func(*cert.Certificate) (gbcs.Command, error) { return compose(usage), nil })
	}
	cli.Flag(cmd, &usage, "usage", "USAGE", "which of the device's keys: signing or agreement", parseGBCSUsage)
	cli.Complete(cmd, "usage", "signing", "agreement")
	a.addGBCSFlags(cmd, &f)
	cli.Require(cmd, "usage", "device")
	return cmd
}

// parseGBCSUsage also takes the names of the profiles, and those that "gbcs read" prints.
func parseGBCSUsage(text string) (cert.KeyUsage, error) {
	switch strings.ToLower(text) {
	case "signing", "datasign", "digitalsignature":
		return cert.DigitalSignature, nil
	case "agreement", "keyagree", "keyagreement":
		return cert.KeyAgreement, nil
	}
	return 0, fmt.Errorf("invalid usage %.40q: use signing or agreement", text)
}

func (a *app) gbcsNewKeyCommand() *cobra.Command {
	return a.gbcsUsageCommand(&cobra.Command{
		Use:   "new-key --usage USAGE --device TITLE --key KEY --cert CERT",
		Short: "Ask a device for a new key pair and its CSR (CS02c)",
		Long: `Build the command that makes a device generate a key pair. Its response holds a
CSR, which "dlmsca gbcs read --out" saves. The device uses its old key until
store-cert gives it the new certificate.`,
		Example: "  dlmsca gbcs new-key --usage signing --device 00DB1234567890A0 --key supplier.key --cert supplier.pem --out command.hex",
	}, func(usage cert.KeyUsage) gbcs.Command { return gbcs.NewKey{Usage: usage} })
}

func (a *app) gbcsReadCertCommand() *cobra.Command {
	return a.gbcsUsageCommand(&cobra.Command{
		Use:   "read-cert --usage USAGE --device TITLE --key KEY --cert CERT",
		Short: "Ask a device for its certificate (CS02e)",
		Long: `Build the command that asks a device for one of its own certificates.
"dlmsca gbcs read --out" saves the certificate from the response.`,
		Example: "  dlmsca gbcs read-cert --usage agreement --device 00DB1234567890A0 --key supplier.key --cert supplier.pem --out command.hex",
	}, func(usage cert.KeyUsage) gbcs.Command { return gbcs.ReadCert{Usage: usage} })
}

func (a *app) gbcsStoreCertCommand() *cobra.Command {
	var f gbcsFlags
	cmd := &cobra.Command{
		Use:   "store-cert DEVICE-CERT --key KEY --cert CERT",
		Short: "Give a device the certificate of its new key (CS02d)",
		Long: `Build the command that stores a certificate in the device that it names. The device
then changes to the key pair that it generated for new-key.

The certificate must be a P-256 device certificate with one key usage, such as the
templates smki-device-datasign and smki-device-keyagree give. With --device, a
certificate of any other device is refused.`,
		Example: "  dlmsca gbcs store-cert new.pem --key supplier.key --cert supplier.pem --out command.hex",
		Args:    cli.Args(1, 1),
		RunE: func(_ *cobra.Command, args []string) error {
			certificate, err := a.readCertificate(args[0])
			if err != nil {
				return err
			}
			holder, err := certificate.Title()
			if err != nil {
				return cli.Refusal(input.FileError(args[0], fmt.Errorf("it is not a device's certificate: %w", err)))
			}
			if f.device == nil {
				f.device = &holder
			}
			return a.buildGBCS(&f, func(*cert.Certificate) (gbcs.Command, error) { return gbcs.StoreCert{Certificate: certificate}, nil })
		},
	}
	a.addGBCSFlags(cmd, &f)
	return cmd
}
