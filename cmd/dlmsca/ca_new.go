package main

import (
	"github.com/spf13/cobra"

	"github.com/dlmsca/dlmsca/ca"
	"github.com/dlmsca/dlmsca/internal/cli"
	"github.com/dlmsca/dlmsca/templates"
)

// newCAFlags adds the flags that describe a new CA. The function that it returns
// builds the description, and must be called after the flags are parsed.
func (a *app) newCAFlags(cmd *cobra.Command, suiteDefault, templateDefault string) func(name string) ca.NewCA {
	var c ca.NewCA
	var key keyFlags
	cmd.Flags().StringVar(&c.CommonName, "name", "", "the common `NAME` in its certificate; \" CA\" is appended if it is missing")
	suiteFlag(cmd, &c.Suite, " (default "+suiteDefault+")")
	cli.Flag(cmd, &c.Template, "template", "NAME", "a built-in template or a YAML file (default "+templateDefault+")", templates.Load)
	key.add(cmd)
	a.JSONFlag(cmd)
	return func(name string) ca.NewCA {
		c.Name = name
		c.Key = key.options(a, "the new CA's key", "")
		return c
	}
}

const parentPassphraseUsage = "read the passphrase or PIN of the key that signs from `FILE`, if it differs from the new key's"

func (a *app) caAddCommand() *cobra.Command {
	var parent, parentPassphrase string
	cmd := &cobra.Command{
		Use:   "add NAME",
		Short: "Create a CA under a parent whose key is local",
		Long: `Create a Sub-CA under the root, or at any depth with --parent. A P-384 parent may
have P-256 CAs under it. Any other change of suite needs another root, which
--template root creates. For an external parent, see "dlmsca ca request".

With several active Sub-CAs, commands that issue need --ca NAME.`,
		Example: `  dlmsca ca add line2 --name "Acme Line 2 CA"
  dlmsca ca add night --parent line2 --parent-passphrase-file line2.txt
  dlmsca ca add gost-root --template root --suite gost --name "Acme GOST Root CA"`,
		Args: cli.Args(1, 1),
	}
	newCA := a.newCAFlags(cmd, "the parent's", `"sub-ca"`)
	cmd.Flags().StringVar(&parent, "parent", "", "the `NAME` of the CA that signs its certificate (default: the one active root)")
	cmd.Flags().StringVar(&parentPassphrase, "parent-passphrase-file", "", parentPassphraseUsage)
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		pki, err := a.openPKIWith(cmd.Context(), parentPassphrase)
		if err != nil {
			return err
		}
		defer pki.Close()
		added, err := pki.AddCA(cmd.Context(), parent, newCA(args[0]))
		if err != nil {
			return err
		}
		if err := a.reportCA(added, nil); err != nil || added.Default || added.Root || a.JSON {
			return err
		}
		a.Notef("note: there are several active Sub-CAs, so commands that issue need --ca")
		return nil
	}
	return cmd
}

func (a *app) caRequestCommand() *cobra.Command {
	var out string
	cmd := &cobra.Command{
		Use:   "request NAME",
		Short: "Create a Sub-CA's key, and a CSR for an external parent",
		Long: `Create a Sub-CA's key, and a CSR for an offline root or another company's CA to
sign. "dlmsca ca import" then activates the Sub-CA. If the folder holds no PKI,
one is created.

If the CA already exists, no key is created. You get its pending CSR again, or a
CSR with which the parent can renew the CA's certificate.`,
		Example: `  dlmsca ca request factory --name "Meterworks Factory CA" --suite p384 --out factory.csr`,
		Args:    cli.Args(1, 1),
	}
	newCA := a.newCAFlags(cmd, "1", `"sub-ca"`)
	cmd.Flags().StringVar(&out, "out", "", "write the CSR to `FILE`, not to standard output")
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		result, err := a.openResult(out)
		if err != nil {
			return err
		}
		defer result.abort()
		requested, err := ca.RequestCA(cmd.Context(), a.Dir, ca.Options{Passphrase: a.Passphrase}, newCA(args[0]))
		if err != nil {
			return err
		}
		return a.reportCA(requested, result)
	}
	return cmd
}

func (a *app) caRolloverCommand() *cobra.Command {
	var opts ca.RolloverOptions
	var as, out, parentPassphrase string
	cmd := &cobra.Command{
		Use:   "rollover NAME",
		Short: "Roll over a CA: create its successor with a new key",
		Long: `Create a CA's successor with a new key, subject and name: "sub" is followed by
"sub-2". Commands without --ca use the successor from then on. The old CA keeps
its name and issues no more certificates, but must still sign CRLs: use
"dlmsca crl --ca sub" or "dlmsca crl --all".

A root and its successor sign link certificates for each other, in
certs/NAME.by.ISSUER.pem, because a meter's trust anchor cannot be replaced over
DLMS.

If the parent is external, you get a CSR. The old CA then keeps issuing until you
import the successor's certificate with "dlmsca ca import".`,
		Example: `  dlmsca ca rollover sub
  dlmsca ca rollover root --as root-2040 --name "Acme 2040 Root CA"
  dlmsca ca rollover factory --out factory-2.csr`,
		Args:              cli.Args(1, 1),
		ValidArgsFunction: a.completeCAArgument,
	}
	newCA := a.newCAFlags(cmd, "the old CA's", "the old CA's")
	flags := cmd.Flags()
	flags.StringVar(&as, "as", "", "the successor's `NAME` in this PKI (default: the old one with -2, -3 and so on)")
	flags.BoolVar(&opts.Request, "request", false, "create a CSR even though the parent is in this PKI")
	flags.BoolVar(&opts.KeyFile, "no-hsm", false, "keep the new key in a file, even though the old one is in an HSM")
	flags.StringVar(&out, "out", "", "write the CSR or the new certificate to `FILE`")
	flags.StringVar(&parentPassphrase, "parent-passphrase-file", "", parentPassphraseUsage)
	cmd.MarkFlagsMutuallyExclusive("hsm", "no-hsm")
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		pki, err := a.openPKIWith(cmd.Context(), parentPassphrase)
		if err != nil {
			return err
		}
		defer pki.Close()
		result, err := a.openResult(out)
		if err != nil {
			return err
		}
		defer result.abort()
		opts.Successor = newCA(as)
		successor, err := pki.Rollover(cmd.Context(), args[0], opts)
		if err != nil {
			return err
		}
		if err := a.reportCA(successor, result); err != nil || successor.Request != nil || toStdout(out) {
			return err
		}
		return result.write(successor.Certificate.PEM())
	}
	return cmd
}
