package main

import (
	"cmp"
	"path/filepath"

	"github.com/spf13/cobra"

	"github.com/dlmsca/dlmsca/ca"
	"github.com/dlmsca/dlmsca/cert"
	"github.com/dlmsca/dlmsca/internal/cli"
	"github.com/dlmsca/dlmsca/templates"
)

func (a *app) initCommands() []*cobra.Command {
	var opts ca.InitOptions
	var key keyFlags
	var rootPassphraseFile, rootHSM string
	cmd := &cobra.Command{
		Use:   "init --name NAME",
		Short: "Create a PKI: a Root CA, a Sub-CA and their store",
		Long: `Create a PKI in the folder of --dir: the CAs "root" and "sub", their keys and the
store. The Sub-CA does the issuing, so keys/root.pem can then be moved to a safe.

Give the root a passphrase of its own, since scripts and servers must know the
Sub-CA's. A prompt asks for each; otherwise use --root-passphrase-file.`,
		Example: `  dlmsca init --name "Acme Metering"
  dlmsca init --name "Acme Metering" --suite gost --policy 1.3.6.1.4.1.32473.1
  dlmsca init --name "Acme Metering" --root-only --dir offline`,
		Args: cli.Args(0, 0),
		RunE: func(cmd *cobra.Command, _ []string) error {
			if key.noPassphrase && rootPassphraseFile != "" {
				return cli.Usagef("--no-passphrase and --root-passphrase-file contradict each other")
			}
			opts.Key = key.options(a, "the Sub-CA's key", "")
			rootKey := key.options(a, "the root's key", rootPassphraseFile)
			rootKey.HSM = cmp.Or(rootHSM, rootKey.HSM)
			opts.RootKey = &rootKey
			created, err := ca.Init(cmd.Context(), a.Dir, opts)
			if err != nil {
				return err
			}
			rootPath := a.caKeyPath("root")
			subPath := a.caKeyPath("sub")
			a.warnIfWeak(rootPath, a.newCAPassphrases[rootPath])
			a.warnIfWeak(subPath, a.newCAPassphrases[subPath])
			a.warnOfSharedPassphrase(rootPath, a.newCAPassphrases[subPath])
			return a.reportInit(created)
		},
	}
	flags := cmd.Flags()
	flags.StringVar(&opts.Name, "name", "", "the `NAME` with which the CAs' common names begin")
	suiteFlag(cmd, &opts.Suite, " (default 1)")
	cli.ListFlag(cmd, &opts.Policies, "policy", "OID", "a certificate policy of this PKI; may be repeated (default anyPolicy)", cert.ParseOID)
	cli.Flag(cmd, &opts.RootTemplate, "root-template", "NAME", `the root's template or YAML file (default "root")`, templates.Load)
	cli.Flag(cmd, &opts.SubTemplate, "sub-template", "NAME", `the Sub-CA's template or YAML file (default "sub-ca")`, templates.Load)
	flags.StringVar(&rootPassphraseFile, "root-passphrase-file", "", "give the root's key a passphrase or PIN of its own, from `FILE`")
	flags.StringVar(&rootHSM, "root-hsm", "", "keep the root's key in a token of its own, named by its PKCS#11 `URI`")
	flags.BoolVar(&opts.RootOnly, "root-only", false, "create no Sub-CA, for an offline root")
	key.add(cmd)
	cmd.MarkFlagsMutuallyExclusive("root-only", "sub-template")
	a.JSONFlag(cmd)
	cli.Require(cmd, "name")
	return []*cobra.Command{cmd}
}

func (a *app) reportInit(created []*ca.Issued) error {
	anyPolicy := false
	for i, issued := range created {
		a.Warn(issued.Warnings...)
		policies, _ := issued.Certificate.Extensions().Policies()
		anyPolicy = anyPolicy || len(policies) == 1 && policies[0] == cert.OIDAnyPolicy()
		if a.JSON {
			if err := a.PrintJSON(issued); err != nil {
				return err
			}
			continue
		}
		a.Notef("%s: %s, %v, %s", filepath.Join(a.Dir, "certs", []string{"root", "sub"}[i]+".pem"),
			issued.Subject, issued.Certificate.Algorithm().Suite(), until(issued.NotAfter))
	}
	if anyPolicy {
		a.Notef("note: without --policy, certificates that need a policy get anyPolicy, because DLMS assigns no policy OID")
	}
	return nil
}
