package main

import (
	"errors"
	"math/big"
	"strings"

	"github.com/spf13/cobra"

	"github.com/dlmsca/dlmsca/ca"
	"github.com/dlmsca/dlmsca/internal/cli"
)

func (a *app) caAdoptCommand() *cobra.Command {
	var opts ca.AdoptOptions
	var certs []string
	var key keyFlags
	var keyPassphrase string
	cmd := &cobra.Command{
		Use:   "adopt NAME --cert FILE --key FILE",
		Short: "Take over a CA that other software has run",
		Long: `Take over an existing CA. If the folder holds no PKI, one is created. The key is
copied to keys/NAME.pem, or stays in its HSM. The old files are not changed.

With the index.txt of "openssl ca" or easy-rsa, every certificate and revocation
is imported, whatever its profile. So are the revocations in the CA's CRLs next to
the index, and CRL numbers continue from the file crlnumber there. If a line is
damaged, nothing is written. Run the same command again to finish an interrupted
adoption, or to import new lines.`,
		Example: `  dlmsca ca adopt legacy --cert old/ca.pem --key old/private/ca.key --index old/index.txt --certs old/newcerts
  dlmsca ca adopt vpn --cert easy/ca.crt --key easy/private/ca.key --index easy/index.txt --certs easy --crl-number 1000`,
		Args: cli.Args(1, 1),
		RunE: func(cmd *cobra.Command, args []string) (err error) {
			opts.Certificates, err = a.readCertificates(certs...)
			if err != nil {
				return err
			}
			opts.Name = args[0]
			opts.NoPassphrase = key.noPassphrase
			opts.Passphrase = key.options(a, "the adopted key", "").Passphrase
			bar := lazyBar{w: a.Stderr, unit: "certificates"}
			opts.Progress = bar.set
			adopted, err := ca.Adopt(cmd.Context(), a.Dir, ca.Options{Passphrase: a.secretFrom(keyPassphrase)}, opts)
			bar.finish()
			if err != nil {
				return err
			}
			return a.reportCA(adopted, nil)
		},
	}
	flags := cmd.Flags()
	flags.StringArrayVar(&certs, "cert", nil, "the CA's certificate `FILE`; may be repeated for its chain")
	flags.StringVar(&opts.Key, "key", "", "the `FILE` of the CA's key, or its PKCS#11 URI")
	flags.StringVar(&keyPassphrase, "key-passphrase-file", "", "read that key's passphrase from `FILE`, if the copy gets a different one")
	flags.BoolVar(&key.noPassphrase, "no-passphrase", false, "store the key unencrypted")
	flags.StringVar(&opts.Index, "index", "", "the CA's index.txt `FILE`")
	flags.StringVar(&opts.Folder, "certs", "", "the `FOLDER` to search for the issued certificates (default: OpenSSL's or easy-rsa's, beside the index)")
	cli.Flag(cmd, &opts.CRLNumber, "crl-number", "N", "the number of the next CRL, in decimal or with 0x in hex", parseCRLNumber)
	a.JSONFlag(cmd)
	cli.Require(cmd, "cert", "key")
	return cmd
}

func parseCRLNumber(s string) (*big.Int, error) {
	base := 10 // a leading zero is not octal
	digits, hex := strings.CutPrefix(strings.ToLower(s), "0x")
	if hex {
		base = 16
	}
	if n, ok := new(big.Int).SetString(digits, base); ok {
		return n, nil
	}
	return nil, errors.New("it is not a number; a value from a crlnumber file is in hex, and needs the prefix 0x")
}
