package main

import (
	"crypto/rand"
	"fmt"
	"os"

	"github.com/spf13/cobra"

	"github.com/dlmsca/dlmsca/cmd/dlmsca/internal/meterreport"
	"github.com/dlmsca/dlmsca/dlms"
	"github.com/dlmsca/dlmsca/internal/cli"
	"github.com/dlmsca/dlmsca/internal/hint"
	"github.com/dlmsca/dlmsca/internal/osfile"
	"github.com/dlmsca/dlmsca/personalise"
)

func (a *app) meterRekeyCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "rekey guek|gak|gbek|kek --meter ADDRESS --keys FILE --client-title TITLE",
		Short: "Replace one of a meter's symmetric keys",
		Long: `Generate a random key and transfer it to the meter under its master key (kek), or
with --agree derive one together with the meter.

The new key is saved in the --keys file before it is sent. It replaces the old key
there once a test shows that the meter uses it, and a backup file keeps the old
key. A gbek cannot be tested. After an interruption, run the same command again.
If meters share a key file, copy it first.

Replace the kek first: whoever knows it can read the keys that are sent under it.

In suites 1 and 2 the meter starts to use an agreed key when it sends its reply,
and the client needs that reply to derive the key. If the reply is lost for the
guek or gak, you are locked out. On an unreliable line, agree only the kek, which
can be repeated, and transfer the other keys.`,
		Example: `  dlmsca meter rekey guek ` + meterExample + `
  dlmsca meter rekey kek --agree ` + meterExample + ` --key client.key --cert client.pem`,
		Args:      cli.Args(1, 1),
		ValidArgs: []string{"guek", "gak", "gbek", "kek"},
	}
	c := a.newMeterConnection(cmd, false)
	var trust trustFlags
	var opts personalise.RekeyOptions
	cmd.Flags().BoolVar(&opts.Agree, "agree", false, "use key agreement, with the client's --key and --cert")
	trust.add(cmd)
	a.JSONFlag(cmd)
	cli.Require(cmd, "keys")
	cmd.RunE = func(cmd *cobra.Command, args []string) (err error) {
		opts.Key, err = dlms.ParseKeyID(args[0])
		if err != nil {
			return cli.Usagef("%w", err)
		}
		info, err := os.Stat(c.keyFile)
		if c.keyFile == "-" || err == nil && !osfile.IsFile(info) {
			return cli.Usagef("--keys must be a regular file, because the new key is saved in it")
		}
		opts.File = c.keyFile
		config, err := c.config(nil)
		if err != nil {
			return err
		}
		c.unfinished = nil // this is the command that finishes them
		rekey := func(t personalise.Trust) error {
			opts.Trust = t
			title, err := personalise.Rekey(cmd.Context(), config, opts)
			if err != nil {
				return c.explain(err)
			}
			return meterreport.PrintRekey(a.Session, title, opts)
		}
		if !opts.Agree {
			return rekey(personalise.Trust{})
		}
		return trust.withTrust(cmd.Context(), a, rekey)
	}
	return cmd
}

func (a *app) meterNewKeysCommand() *cobra.Command {
	suite := new(dlms.Suite1)
	out := ""
	cmd := &cobra.Command{
		Use:   "newkeys --out FILE",
		Short: "Create a file of random symmetric keys, for example for a simulated meter",
		Long: `Write a file for --keys with random keys of a suite's size. A real meter comes
with its keys, which go into a file of the same form.`,
		Example: `  dlmsca meter newkeys --out meter.yaml
  dlmsca meter newkeys --suite gost --out meter.yaml`,
		Args: cli.Args(0, 0),
		RunE: func(*cobra.Command, []string) error {
			if toStdout(out) {
				return cli.Usagef("--out must name a file: keys are not printed")
			}
			if _, err := os.Lstat(out); err == nil {
				return hint.With(fmt.Errorf("%s exists, and keys are never overwritten", out), "choose another name")
			}
			random := func(size int) []byte {
				b := make([]byte, size)
				_, _ = rand.Read(b) // it never fails
				return b
			}
			size := suite.KeySize()
			file := dlms.KeyFile{Secrets: dlms.Secrets{GUEK: random(size), GBEK: random(size), KEK: random(size), HLSSecret: random(32)}}
			if *suite != dlms.Suite8 && *suite != dlms.Suite9 {
				file.Secrets.GAK = random(size)
			}
			return file.Save(out)
		},
	}
	securitySuiteFlag(cmd, &suite, " (default 1)")
	cmd.Flags().StringVar(&out, "out", "", "the new `FILE`")
	cli.Require(cmd, "out")
	return cmd
}
