package main

import (
	"path/filepath"
	"sync"

	"github.com/spf13/cobra"

	"github.com/dlmsca/dlmsca/ca"
	"github.com/dlmsca/dlmsca/cert"
	"github.com/dlmsca/dlmsca/internal/cli"
	"github.com/dlmsca/dlmsca/templates"
)

func (a *app) initCommands() []*cobra.Command {
	var opts ca.InitOptions
	var rootPassphraseFile string
	cmd := &cobra.Command{
		Use:   "init --name NAME",
		Short: "Found a PKI: a Root CA, a Sub-CA and their store",
		Long: `Found a PKI in the folder of --dir: the CAs "root" and "sub", their keys and the
store. The Sub-CA does the issuing, so keys/root.pem can then be moved to a safe.`,
		Example: `  dlmsca init --name "Acme Metering"
  dlmsca init --name "Acme Metering" --suite gost --policy 1.3.6.1.4.1.32473.1`,
		Args: cli.Args(0, 0),
		RunE: func(cmd *cobra.Command, _ []string) error {
			if opts.NoPassphrase && rootPassphraseFile != "" {
				return cli.Usagef("--no-passphrase and --root-passphrase-file contradict each other")
			}
			common := sync.OnceValues(func() ([]byte, error) { return a.NewPassphrase("the CA keys", false) })
			opts.Passphrase = func(key string) ([]byte, error) {
				if rootPassphraseFile != "" && filepath.Base(key) == "root.pem" {
					return a.ReadSecret(rootPassphraseFile)
				}
				return common()
			}
			founded, err := ca.Init(cmd.Context(), a.Dir, opts)
			if err != nil {
				return err
			}
			return a.reportFounding(founded)
		},
	}
	flags := cmd.Flags()
	flags.StringVar(&opts.Name, "name", "", "the `NAME` with which the CAs' common names begin")
	suiteFlag(cmd, &opts.Suite, " (default 1)")
	cli.ListFlag(cmd, &opts.Policies, "policy", "OID", "a certificate policy of this PKI; may be repeated (default anyPolicy)", cert.ParseOID)
	cli.Flag(cmd, &opts.RootTemplate, "root-template", "NAME", `the root's template or YAML file (default "root")`, templates.Load)
	cli.Flag(cmd, &opts.SubTemplate, "sub-template", "NAME", `the Sub-CA's template or YAML file (default "sub-ca")`, templates.Load)
	flags.StringVar(&rootPassphraseFile, "root-passphrase-file", "", "give the root's key a passphrase of its own, from `FILE`")
	flags.BoolVar(&opts.NoPassphrase, "no-passphrase", false, "store the keys unencrypted")
	a.JSONFlag(cmd)
	cli.Require(cmd, "name")
	return []*cobra.Command{cmd}
}

func (a *app) reportFounding(founded []*ca.Issued) error {
	anyPolicy := false
	for i, issued := range founded {
		a.Warn(issued.Warnings...)
		policies, _ := issued.Certificate.Extensions().Policies()
		anyPolicy = anyPolicy || len(policies) == 1 && policies[0] == cert.OIDAnyPolicy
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
		a.Notef("note: without --policy, certificates that need a policy get anyPolicy, since DLMS assigns none")
	}
	return nil
}
