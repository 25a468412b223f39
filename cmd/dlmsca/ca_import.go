package main

import (
	"strings"

	"github.com/spf13/cobra"

	"github.com/dlmsca/dlmsca/ca"
	"github.com/dlmsca/dlmsca/cert"
	"github.com/dlmsca/dlmsca/crl"
	"github.com/dlmsca/dlmsca/internal/cli"
	"github.com/dlmsca/dlmsca/internal/input"
)

func (a *app) caImportCommand() *cobra.Command {
	var in ca.ImportOptions
	cmd := &cobra.Command{
		Use:   "import NAME FILE...",
		Short: "Import a CA's certificate and chain, or an external parent's CRL",
		Long: `Import the files that an external parent has signed, in any order and format.

Certificates: the CA's own (new or renewed) and its chain up to the root. The key,
the profile and the chain are checked. The CAs above it are recorded as "root" and
"parent", and that root is trusted from then on, so compare the fingerprints with
those that the other side printed. A cross-certificate from an unrelated root is
refused, unless --new-root confirms that the CA is to move under that root.

CRLs: those of the CAs above it. Each is verified, and must not be older than the
last one imported. They are published as crls/NAME.crl. A CA that they list stops
issuing.`,
		Example: `  dlmsca ca import factory factory.pem root.pem
  dlmsca ca import root root.crl`,
		Args:              cli.Args(2, -1),
		ValidArgsFunction: a.completeCAArgument,
		RunE: func(cmd *cobra.Command, args []string) error {
			for _, path := range args[1:] {
				found, err := decodeFile(a, path, input.BundleLimit, decodeImport)
				if err != nil {
					return err
				}
				in.Certificates = append(in.Certificates, found.Certificates...)
				in.CRLs = append(in.CRLs, found.CRLs...)
			}
			pki, err := a.openPKI(cmd.Context())
			if err != nil {
				return err
			}
			defer pki.Close()
			imported, err := pki.Import(cmd.Context(), args[0], in)
			if cli.IsRefusal(err) {
				return input.FileError(strings.Join(args[1:], ", "), err)
			} else if err != nil {
				return err
			}
			return a.reportCA(imported, nil)
		},
	}
	cmd.Flags().BoolVar(&in.NewRoot, "new-root", false, "accept a certificate that moves the CA under an unrelated root")
	a.JSONFlag(cmd)
	return cmd
}

// decodeImport returns the certificates and CRLs in a file, and ignores other objects.
func decodeImport(data []byte) (in ca.ImportOptions, err error) {
	objects, err := input.Decode(data)
	if err != nil {
		return in, err
	}
	for _, o := range objects {
		switch o.Kind {
		case input.Certificate:
			in.Certificates, err = appendParsed(in.Certificates, cert.Parse, o.DER)
		case input.CRL:
			in.CRLs, err = appendParsed(in.CRLs, crl.Parse, o.DER)
		default:
		}
		if err != nil {
			return in, err
		}
	}
	if in.Certificates == nil && in.CRLs == nil {
		return in, input.WrongKind(objects[0].Kind, input.Certificate)
	}
	return in, nil
}

func appendParsed[T any](list []T, parse func([]byte) (T, error), der []byte) ([]T, error) {
	parsed, err := parse(der)
	return append(list, parsed), err
}
