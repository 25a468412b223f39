package main

import (
	"errors"
	"os"
	"runtime/debug"
	"sync"

	"github.com/spf13/cobra"

	"github.com/dlmsca/dlmsca/ca"
	"github.com/dlmsca/dlmsca/crl"
	"github.com/dlmsca/dlmsca/internal/cli"
	"github.com/dlmsca/dlmsca/internal/hint"
	"github.com/dlmsca/dlmsca/internal/hsm"
	"github.com/dlmsca/dlmsca/internal/input"
	"github.com/dlmsca/dlmsca/keys"
	"github.com/dlmsca/dlmsca/shipment"
	"github.com/dlmsca/dlmsca/store"
	"github.com/dlmsca/dlmsca/vault"
)

// importGCPercent is below Go's 100, which doubles the memory: an import holds the
// whole lot until all of it has been checked.
const importGCPercent = 40

// shipmentImportFlags are the flags of "shipment import" that name files.
type shipmentImportFlags struct {
	signer, key, passphraseFile string
	anchors, crls               []string
}

func (a *app) shipmentImportCommand() *cobra.Command {
	var o shipment.ImportOptions
	var f shipmentImportFlags
	cmd := &cobra.Command{
		Use:   "import FILE --vault FILE --signer CERT --anchor CERT --key KEY",
		Short: "Check a shipment file, and store its keys and certificates",
		Long: `Check that the named signer has signed the file, validate and lint every certificate,
and match each to its meter. If anything is refused, nothing changes.

The keys then go to the vault. The certificates are recorded in the PKI of --dir
with their lot, under the manufacturer's CAs, which are recorded as by "ca trust"
if they are new. Without a PKI, only the keys are stored.

Importing a file again changes nothing. A newer key is never replaced by an older
one, and a meter from another manufacturer is refused.`,
		Example: `  dlmsca shipment import lot.xml --vault keys.vault --signer shipping.pem --anchor acme-root.pem --key customer.key`,
		Args:    cli.Args(1, 1),
		PreRunE: func(*cobra.Command, []string) error {
			if (f.key == "") == (f.passphraseFile == "") {
				return cli.Usagef("give either --key or --shipment-passphrase-file")
			}
			return nil
		},
	}
	flags := cmd.Flags()
	flags.StringVar(&f.signer, "signer", "", "the `FILE` with the certificate that must have signed the shipment")
	flags.StringArrayVar(&f.anchors, "anchor", nil, "a `FILE` with the manufacturer's root (default: the roots recorded with ca trust)")
	flags.StringArrayVar(&f.crls, "crl", nil, "a CRL `FILE`; with any, each CA on the path needs one")
	flags.StringVar(&f.key, "key", "", "the `FILE` with the private key to which the shipment is encrypted")
	shipmentPassphraseFlag(cmd, &f.passphraseFile, "key")
	flags.BoolVar(&o.Replace, "replace", false, "let newer keys replace those that you gave to a meter, as after a repair")
	flags.BoolVar(&o.DryRun, "dry-run", false, "make every check, and change nothing")
	cli.Require(cmd, "signer")
	a.JSONFlag(cmd)
	a.runWithVault(cmd, func(v *vault.Vault, args []string) error {
		o.Vault = v
		file, err := a.openShipment(args[0])
		if err != nil {
			return err
		}
		defer file.Close()
		if err := a.readImportFiles(f, &o); err != nil {
			return err
		}
		o.PKI, err = a.openOptionalPKI(cmd)
		if err != nil {
			return err
		}
		if o.PKI != nil {
			defer o.PKI.Close()
		}
		defer debug.SetGCPercent(debug.SetGCPercent(importGCPercent))
		bar := &lazyBar{w: a.Stderr, unit: "meters"}
		o.Progress = bar.set
		result, err := shipment.Import(cmd.Context(), file, o)
		bar.finish()
		if err != nil {
			return a.explainShipment(args[0], err, "nothing was imported")
		}
		return a.reportImport(args[0], result, o)
	})
	return cmd
}

// openOptionalPKI returns nil if the user has named no PKI, and the default folder holds none.
func (a *app) openOptionalPKI(cmd *cobra.Command) (*ca.PKI, error) {
	pki, err := a.openPKI(cmd.Context())
	named := cmd.Flags().Changed("dir") || os.Getenv("DLMSCA_DIR") != ""
	if _, statErr := os.Lstat(a.Dir); errors.Is(err, store.ErrMissing) && statErr != nil && !named {
		return nil, nil
	}
	return pki, err
}

func (a *app) readImportFiles(f shipmentImportFlags, o *shipment.ImportOptions) (err error) {
	o.Signer, err = a.readCertificate(f.signer)
	if err != nil {
		return err
	}
	o.Anchors, err = a.readCertificates(f.anchors...)
	if err != nil {
		return err
	}
	for _, path := range f.crls {
		lists, err := decodeFile(a, path, input.CRL.FileLimit(), crl.Decode)
		if err != nil {
			return err
		}
		o.CRLs = append(o.CRLs, lists...)
	}
	if f.passphraseFile != "" {
		o.Passphrase, err = a.ReadSecret(f.passphraseFile)
		return err
	}
	return a.readRecipientKey(f.key, o)
}

// readRecipientKey reads a key of a suite, or an RSA key.
func (a *app) readRecipientKey(path string, o *shipment.ImportOptions) error {
	if hsm.IsURI(path) {
		return hint.With(errors.New("a key in an HSM can sign a shipment, but cannot open one"), "give --key a key file")
	}
	data, err := a.ReadFile(path, input.PrivateKey.FileLimit())
	if err != nil {
		return err
	}
	passphrase := sync.OnceValues(func() ([]byte, error) { return a.PassphraseOf(path, data) })
	o.Key, err = keys.DecodePrivateKey(data, passphrase)
	if errors.Is(err, keys.ErrUnsupported) {
		if key, rsaErr := keys.DecodeRSAPrivateKey(data, passphrase); rsaErr == nil {
			o.RSAKey = key
			return nil
		}
	}
	return input.FileError(path, err)
}

func (a *app) reportImport(path string, r *shipment.ImportResult, o shipment.ImportOptions) error {
	a.Warn(r.Warnings...)
	if o.PKI == nil {
		a.Warn("there is no PKI in " + a.Dir + ", so the certificates are not recorded: to record them, import the file again with --dir")
	}
	if a.JSON {
		return a.PrintJSON(struct {
			*shipment.ImportResult
			DryRun bool `json:"dry_run"`
		}{r, o.DryRun})
	}
	a.Printf("%s passed the check: lot %q, %s", input.Name(path), r.Lot, describeContents(&r.Summary))
	a.printVaultImport(o.Vault, &r.Keys, o.DryRun)
	if o.PKI == nil {
		return nil
	}
	for _, note := range r.Notes {
		a.Printf("%s: %s", a.Dir, cli.Reword(note))
	}
	a.Printf("%s: certificates recorded: %d, on record already: %d", a.Dir, r.NewCertificates, r.KnownCertificates)
	return nil
}
